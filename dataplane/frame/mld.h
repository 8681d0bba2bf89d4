// Multicast Listener Discovery (RFC 3810). A switch that snoops on it delivers the neighbour
// solicitations for an IPv6 address only to the ports that have reported their group.
#pragma once

#include "wire/datagram.h"

namespace quicedge::dataplane {

struct MldQuery {
  bool is_version_1 = false;  // RFC 2710
  wire::IpAddress group;      // unspecified if it asks for all
  std::optional<uint16_t> vlan;
};

// Takes any frame.
std::optional<MldQuery> read_mld_query(wire::Bytes frame);

// The frames that report the solicited-node groups of the IPv6 addresses among these.
std::vector<wire::Buffer> write_mld_reports(const wire::MacAddress& mac,
                                            std::span<const wire::IpAddress> addresses,
                                            const MldQuery& query = {});

}  // namespace quicedge::dataplane
