// Takes packets out of GUE (draft-ietf-intarea-gue) and IP-in-IP tunnels (RFC 2003, RFC 2473).
#pragma once

#include "dataplane/frame/parser.h"

namespace quicedge::dataplane {

struct TunnelledPacket {
  wire::IpAddress sender;
  wire::Ecn outer_ecn;
  size_t offset, size;  // in the frame; it has at least an IP header's size
};

std::optional<TunnelledPacket> read_tunnel(wire::Bytes frame, ParsedFrame parsed,
                                           uint16_t gue_port);

// Moves the Ethernet header up to the inner packet, and returns that frame, still to be parsed.
// It is empty if the packet must be dropped.
wire::MutableBytes decapsulate_frame(uint8_t* frame, const TunnelledPacket& packet);

}  // namespace quicedge::dataplane
