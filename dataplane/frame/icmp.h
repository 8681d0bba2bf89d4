#pragma once

#include "wire/datagram.h"

namespace quicedge::dataplane {

inline constexpr size_t kIcmpHeader = 8;
inline constexpr uint8_t kUnreachable4 = 3;
inline constexpr uint8_t kFragmentationNeeded = 4;  // a code of that type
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

// A router's claim that one of our UDP datagrams was too big (RFC 1191 §4, RFC 4443 §3.2).
struct TooBig {
  wire::Path path;     // of that datagram, without its hop
  size_t max_payload;  // that would have fitted
  wire::Bytes quoted;  // the start of its payload
};

std::optional<TooBig> read_too_big(wire::Bytes frame);

}  // namespace quicedge::dataplane
