// The Internet checksum (RFC 1071). Words are summed without byte swapping, so store a result with
// store_raw(). Partial sums may be added together.
#pragma once

#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {

// For up to 64 KiB.
uint64_t sum_words(wire::Bytes bytes);

constexpr uint16_t fold(uint64_t sum) {
  sum = (sum & 0xffffffff) + (sum >> 32);
  sum = (sum & 0xffff) + (sum >> 16);
  sum = (sum & 0xffff) + (sum >> 16);
  return static_cast<uint16_t>((sum & 0xffff) + (sum >> 16));
}

// Zero if the summed bytes include a correct checksum.
constexpr uint16_t checksum(uint64_t sum) {
  return static_cast<uint16_t>(~fold(sum));
}

// Inlined for short inputs, where a call would cost more than the sum. `size` is a multiple of 4.
inline uint64_t sum_header(const uint8_t* at, size_t size) {
  uint64_t sum = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < size; i += 4) sum += load_raw<uint32_t>(at + i);
  return sum;
}

// RFC 768 and RFC 8200 §8.1. The 0xffff prefix of an IPv4-mapped address does not change the sum.
inline uint64_t sum_pseudo_header(const wire::IpAddress& source, const wire::IpAddress& destination,
                                  uint8_t protocol, size_t size) {
  return sum_header(source.octets.data(), 16) + sum_header(destination.octets.data(), 16) +
         swap16(protocol) + swap16(static_cast<uint16_t>(size));
}

// Only ICMPv6 covers a pseudo-header (RFC 4443 §2.3).
inline uint16_t icmp_checksum(const wire::IpAddress& source, const wire::IpAddress& destination,
                              wire::Bytes message) {
  const uint64_t sum = sum_words(message);
  if (source.is_v4()) return checksum(sum);
  return checksum(sum + sum_pseudo_header(source, destination, kProtocolIcmpv6, message.size()));
}

}  // namespace quicedge::dataplane
