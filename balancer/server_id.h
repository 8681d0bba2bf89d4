#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::balancer {

// A QUIC-LB server ID as a big-endian number, so that it serves configurations of any length.
struct ServerId {
  std::array<uint8_t, 16> octets{};

  // From at most 16 bytes.
  static ServerId from(wire::Bytes bytes) {
    ServerId id;
    std::ranges::copy(bytes, id.octets.end() - bytes.size());
    return id;
  }
  bool fits(size_t size) const { return *this == from(wire::Bytes(octets).last(size)); }

  auto operator<=>(const ServerId&) const = default;
};

}  // namespace quicedge::balancer
