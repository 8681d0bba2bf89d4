#include "dataplane/frame/tunnel.h"

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kGueHeader = 4;

// Variant 1 has no header. Variant 0, which Linux sends, is taken if it has no options.
wire::Bytes after_gue_header(wire::Bytes payload) {
  const bool has_header = payload.size() >= kGueHeader && payload[0] == 0 &&
                          (payload[1] == kProtocolIpv4 || payload[1] == kProtocolIpv6) &&
                          load16(&payload[2]) == 0;
  return payload.subspan(has_header ? kGueHeader : 0);
}

wire::Bytes payload_of_ip_in_ip(const uint8_t* ip) {
  const uint16_t type = load16(ip - 2);
  if (type != kEtherTypeIpv4 && type != kEtherTypeIpv6) return {};
  const uint8_t protocol = ip[is_ipv4(ip) ? 9 : 6];
  if (protocol != kProtocolIpv4 && protocol != kProtocolIpv6) return {};
  return wire::Bytes(ip, packet_size(ip)).subspan(is_ipv4(ip) ? ipv4_header_size(ip) : kIpv6Header);
}

void mark_congestion(uint8_t* ip) {
  if (!is_ipv4(ip)) {
    ip[1] |= 0x30;
    return;
  }
  // RFC 1624 §3, so that a wrong checksum stays wrong.
  const uint64_t without =
      uint64_t{checksum(load_raw<uint16_t>(ip + 10))} + checksum(load_raw<uint16_t>(ip));
  ip[1] |= 3;
  store_raw(ip + 10, checksum(without + load_raw<uint16_t>(ip)));
}

}  // namespace

std::optional<TunnelledPacket> read_tunnel(wire::Bytes frame, ParsedFrame parsed,
                                           uint16_t gue_port) {
  if (parsed.kind != FrameClass::other_port && parsed.kind != FrameClass::other_protocol)
    return std::nullopt;
  const uint8_t* ip = frame.data() + link_header_size(is_tagged(frame.data()));
  wire::Bytes inner;
  if (parsed.kind == FrameClass::other_protocol) {
    inner = payload_of_ip_in_ip(ip);
  } else if (load16(&frame[parsed.payload_offset - kUdpHeader + 2]) == gue_port) {
    inner = after_gue_header(frame.subspan(parsed.payload_offset, parsed.payload_size));
  }
  // An IPv6 header could otherwise claim a trusted IPv4 address, in its mapped form.
  if (inner.size() < kIpv4Header || source_of(ip).is_v4() != is_ipv4(ip)) return std::nullopt;
  return TunnelledPacket{source_of(ip), ecn_of(ip),
                         static_cast<size_t>(inner.data() - frame.data()), inner.size()};
}

wire::MutableBytes decapsulate_frame(uint8_t* frame, const TunnelledPacket& packet) {
  uint8_t* ip = frame + packet.offset;
  if (packet.outer_ecn == wire::Ecn::ce) {  // RFC 6040 §4.2
    if (ecn_of(ip) == wire::Ecn::not_ect) return {frame, 0U};
    mark_congestion(ip);
  }
  const size_t link_header = link_header_size(is_tagged(frame));
  std::memmove(ip - link_header, frame, link_header);
  store16(ip - 2, is_ipv4(ip) ? kEtherTypeIpv4 : kEtherTypeIpv6);
  return {ip - link_header, link_header + packet.size};
}

}  // namespace quicedge::dataplane
