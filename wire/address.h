#pragma once

#include <sys/socket.h>

#include <array>
#include <compare>

#include "wire/bytes.h"

namespace quicedge::wire {

using MacAddress = std::array<uint8_t, 6>;
std::string to_string(const MacAddress& mac);

// IPv6, or IPv4 in its mapped form (RFC 4291 §2.5.5.2), so that both compare and hash alike.
struct IpAddress {
  std::array<uint8_t, 16> octets{};

  // From 4 or 16 bytes in network order.
  static IpAddress from(Bytes bytes) {
    IpAddress address;
    address.octets[10] = address.octets[11] = 0xff;
    std::ranges::copy(bytes, address.octets.end() - bytes.size());
    return address;
  }
  static std::optional<IpAddress> parse(std::string_view text);

  bool is_v4() const {
    return equal(Bytes(octets).first(12), as_bytes({"\0\0\0\0\0\0\0\0\0\0\xff\xff", 12}));
  }
  // The 4 or 16 bytes that go on the wire.
  Bytes bytes() const { return Bytes(octets).last(is_v4() ? 4 : 16); }
  // The address with all but the first `bits` bits of bytes() cleared.
  IpAddress prefix(unsigned bits) const;
  // Its IPv4 /24 or IPv6 /56, for which limits are counted together.
  IpAddress network() const { return prefix(is_v4() ? 24 : 56); }
  bool is_loopback() const {
    return is_v4() ? octets[12] == 127 : octets == std::array<uint8_t, 16>{0, 0, 0, 0, 0, 0, 0, 0,
                                                                           0, 0, 0, 0, 0, 0, 0, 1};
  }
  // False for unspecified, loopback, multicast, broadcast and reserved addresses.
  bool can_be_a_peer() const;
  std::string to_string() const;

  auto operator<=>(const IpAddress&) const = default;
};

struct Endpoint {
  IpAddress address;
  uint16_t port = 0;

  // "192.0.2.1:443" or "[2001:db8::1]:443".
  static std::optional<Endpoint> parse(std::string_view text);
  // From a sockaddr_in or sockaddr_in6.
  static Endpoint from(const sockaddr& address);

  // Returns the length used. `out` has room for a sockaddr_in6.
  socklen_t to_sockaddr(sockaddr& out) const;
  std::string to_string() const;

  auto operator<=>(const Endpoint&) const = default;
};

// The addresses that share their first bits.
struct Prefix {
  IpAddress network;
  unsigned bits = 0;

  // "192.0.2.0/24", or one address alone.
  static std::optional<Prefix> parse(std::string_view text);

  bool contains(const IpAddress& address) const {
    return address.is_v4() == network.is_v4() && address.prefix(bits) == network;
  }

  bool operator==(const Prefix&) const = default;
};

}  // namespace quicedge::wire
