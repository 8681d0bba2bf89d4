#pragma once

#include "dataplane/frame/builder.h"

namespace quicedge::passthrough {

// The outer headers of what goes to one server or peer.
struct Tunnel {
  wire::IpAddress source;
  uint16_t source_mask = 0;  // which of the source's last 16 bits vary by client
  wire::Endpoint end;        // with port zero for IP in IP

  size_t overhead() const {
    return dataplane::ip_header_size(end.address) + (end.port != 0 ? dataplane::kUdpHeader : 0);
  }

  // Turns a client's path into the outer one. Each client gets a source port and address of its
  // own, for routers' ECMP and the receiver's RSS, and the same ones on every instance.
  void enter(wire::Path& path, const wire::MacAddress& next_hop) const {
    constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;
    constexpr uint16_t kDynamicPorts = 0xc000;
    const auto halves = std::bit_cast<std::array<uint64_t, 2>>(path.remote.address.octets);
    uint64_t hash = (halves[0] * kOdd) ^ halves[1] ^ path.remote.port;
    hash = (hash ^ hash >> 32) * kOdd;
    const auto spread = static_cast<uint16_t>(hash >> 48);

    path.local = {source, static_cast<uint16_t>(kDynamicPorts | spread)};
    if (source_mask != 0) {
      uint8_t* last = &path.local.address.octets[14];
      dataplane::store16(last, dataplane::load16(&source.octets[14]) | (spread & source_mask));
    }
    path.remote = end;
    path.hop = {next_hop};
  }
};

}  // namespace quicedge::passthrough
