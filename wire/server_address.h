#pragma once

#include "wire/address.h"

namespace quicedge::wire {

// Where a backend server listens.
struct ServerAddress {
  enum class Kind : uint8_t { ip, name, unix_socket };

  Kind kind = Kind::ip;
  Endpoint endpoint;  // for Kind::name, only the port is set, unless SRV records give it
  std::string name;   // a canonical host name, or a socket's path

  // "192.0.2.1:80", "[2001:db8::1]:80", "app.example:80", "_http._tcp.app.example" or "unix:PATH".
  static std::optional<ServerAddress> parse(std::string_view text);
  std::string to_string() const;

  auto operator<=>(const ServerAddress&) const = default;
};

// For the name of SRV records (RFC 2782), such as "_http._tcp.app.example": the domain that offers
// the service. Empty for any other name.
std::string_view service_domain(std::string_view name);

}  // namespace quicedge::wire
