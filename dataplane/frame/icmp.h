#pragma once

#include "wire/datagram.h"

namespace quicedge::dataplane {

inline constexpr size_t kIcmpHeader = 8;
inline constexpr uint8_t kUnreachable4 = 3;
inline constexpr uint8_t kFragmentationNeeded = 4;  // a code of that type
inline constexpr uint8_t kUnreachable6 = 1;
inline constexpr uint8_t kPacketTooBig6 = 2;

// The ICMP or ICMPv6 message in a frame.
struct IcmpMessage {
  wire::IpAddress source;
  wire::IpAddress destination;
  uint8_t hop_limit;
  wire::Bytes bytes;
};

// Both take a frame of FrameClass::link. This one gives nothing for ARP, and checks nothing.
std::optional<IcmpMessage> read_icmp(wire::Bytes frame);

// An error about a UDP datagram, in terms that are the same for IPv4 and IPv6.
struct IcmpError {
  enum class Kind : uint8_t { too_big, port_unreachable, unreachable, time_exceeded };
  static constexpr size_t kMaxQuoted = 512;  // which keeps it within RFC 1812 §4.3.2.3
  static constexpr size_t kMaxFrame = kMaxQuoted + 128;

  Kind kind;
  wire::IpAddress reporter;
  wire::Path path;         // of that datagram, as its sender sees it
  size_t size;             // of its payload
  wire::Bytes quoted;      // the start of its payload
  size_t max_payload = 0;  // that would have fitted, if it was too big
};

// Nothing unless the error goes to that datagram's sender, and a "too big" asks for a smaller one.
std::optional<IcmpError> read_icmp_error(wire::Bytes frame);
// Writes a frame at the start of `space`, which has kMaxFrame bytes, and returns it.
wire::MutableBytes write_icmp_error(wire::MutableBytes space, const wire::MacAddress& source,
                                    const wire::Hop& to, const IcmpError& error);

}  // namespace quicedge::dataplane
