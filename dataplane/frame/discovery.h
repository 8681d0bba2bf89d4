// Asking for a neighbour's MAC address, by ARP (RFC 826) or neighbour discovery (RFC 4861).
#pragma once

#include "wire/datagram.h"

namespace quicedge::dataplane {

struct Sighting {
  wire::IpAddress address;
  wire::MacAddress mac{};
  bool is_answer = false;  // and not a question of the neighbour's own
};

// Without `source`, it asks in a way that claims no address which others may have: as an ARP probe
// (RFC 5227 §2.1.1), or from a link-local address made from the MAC.
wire::Buffer write_solicitation(const wire::MacAddress& mac,
                                const std::optional<wire::IpAddress>& source,
                                const wire::IpAddress& target);

// What an untagged frame of FrameClass::link says of its sender's address, if anything.
std::optional<Sighting> read_sighting(wire::Bytes frame);

}  // namespace quicedge::dataplane
