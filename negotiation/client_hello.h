#pragma once

#include <boost/container/small_vector.hpp>

#include "negotiation/version_information.h"

namespace quicedge::negotiation {

// What became of a hello's encrypted_client_hello extension (RFC 9849).
enum class Ech : uint8_t {
  none,
  unknown_key,  // a stale one, another server's, or the random one of a client that has none
  decrypted,
};

constexpr std::string_view to_string(Ech ech) {
  constexpr std::array<std::string_view, 3> kNames = {"", "unknown_key", "decrypted"};
  return kNames[static_cast<size_t>(ech)];
}

// The ClientHello fields that the listener needs. The views point into the message, and their
// contents are untrusted.
struct ClientHello {
  std::optional<std::string_view> server_name;
  boost::container::small_vector<std::string_view, 1> alpn;
  wire::Bytes transport_parameters;
  std::optional<VersionInformation> version_information;
  Ech ech = Ech::none;
  uint8_t ech_config_id = 0;
};

// Parses a complete handshake message. On error, `hello` keeps the fields read so far.
std::optional<Refusal> read_client_hello(wire::Bytes message, ClientHello& hello);

}  // namespace quicedge::negotiation
