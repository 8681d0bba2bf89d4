// Writes the headers of outgoing frames.
#pragma once

#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {

enum class UdpChecksum : uint8_t {
  software,
  device,  // checksum offload: we write the pseudo-header sum, and the device finishes it
};

struct IpHeader {
  const wire::IpAddress& source;
  const wire::IpAddress& destination;
  uint8_t protocol;
  size_t payload_size;
  wire::Ecn ecn = wire::Ecn::not_ect;
  uint8_t hop_limit = 64;
  uint16_t flow_label = 0;  // IPv6
};

inline size_t ip_header_size(const wire::IpAddress& address) {
  return address.is_v4() ? kIpv4Header : kIpv6Header;
}

// Ethernet, IP and UDP together.
inline size_t header_size(const wire::Path& path) {
  return link_header_size(path.hop.vlan.has_value()) + ip_header_size(path.remote.address) +
         kUdpHeader;
}

// Both return a pointer to where the next header goes.
uint8_t* write_ethernet(uint8_t* at, const wire::MacAddress& source, const wire::Hop& to,
                        uint16_t type);
uint8_t* write_ip(uint8_t* at, const IpHeader& header);

// `frame` holds header_size(path) bytes of space for the headers, followed by the payload.
void write_datagram_headers(wire::MutableBytes frame, const wire::MacAddress& source,
                            const wire::Path& path, wire::Ecn ecn, UdpChecksum mode);
// For segmentation offload: the device cuts the payload into datagrams, and copies these
// header_size(path) bytes before each, with its own lengths and checksums.
void write_batch_headers(uint8_t* at, const wire::MacAddress& source, const wire::Path& path,
                         wire::Ecn ecn, size_t payload_size);

}  // namespace quicedge::dataplane
