// Resolves a neighbour's MAC address, by ARP (RFC 826) or neighbour discovery (RFC 4861).
#pragma once

#include "wire/datagram.h"

namespace quicedge::dataplane {

struct Sighting {
  wire::IpAddress address;
  wire::MacAddress mac{};
  bool is_answer = false;  // a reply or advertisement, not the neighbour's own request
};

// Not of the EUI-64 form, which the host may have on the same interface.
wire::IpAddress link_local_address(const wire::MacAddress& mac);

// Without `source`, the request claims no address that another machine may own: it is an ARP probe
// (RFC 5227 §2.1.1), or comes from link_local_address().
wire::Buffer write_solicitation(const wire::MacAddress& mac,
                                const std::optional<wire::IpAddress>& source,
                                const wire::IpAddress& target);

// A gratuitous ARP request (RFC 5227 §2.3), or an unsolicited advertisement (RFC 4861 §7.2.6).
wire::Buffer write_announcement(const wire::MacAddress& mac, const wire::IpAddress& address);

// The sender's IP and MAC addresses, if this untagged frame of FrameClass::link announces them.
std::optional<Sighting> read_sighting(wire::Bytes frame);

}  // namespace quicedge::dataplane
