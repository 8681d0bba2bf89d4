#include "dataplane/frame/icmp.h"

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {

std::optional<IcmpMessage> read_icmp(wire::Bytes frame) {
  const wire::Bytes packet = frame.subspan(link_header_size(is_tagged(frame.data())));
  const uint8_t* ip = packet.data();
  switch (load16(ip - 2)) {
    case kEtherTypeIpv4:
      return IcmpMessage{ipv4_at(ip + 12), ipv4_at(ip + 16), ip[8],
                         packet.first(load16(ip + 2)).subspan(ipv4_header_size(ip))};
    case kEtherTypeIpv6:
      return IcmpMessage{ipv6_at(ip + 8), ipv6_at(ip + 24), ip[7],
                         packet.subspan(kIpv6Header, load16(ip + 4))};
    default: return std::nullopt;
  }
}

std::optional<TooBig> read_too_big(wire::Bytes frame) {
  const auto icmp = read_icmp(frame);
  if (!icmp) return std::nullopt;
  const wire::Bytes message = icmp->bytes;
  const bool v4 = icmp->destination.is_v4();
  const size_t ip_header = ip_header_size(icmp->destination);
  const size_t headers = ip_header + kUdpHeader;
  if (message.size() < kIcmpHeader + headers) return std::nullopt;

  // Our own packets have neither options nor extension headers.
  const uint8_t* ip = &message[kIcmpHeader];
  const bool is_about_udp = v4 ? message[0] == kUnreachable4 &&
                                     message[1] == kFragmentationNeeded && ip[0] == 0x45 &&
                                     ip[9] == kProtocolUdp
                               : message[0] == kPacketTooBig6 && ip[6] == kProtocolUdp;
  if (!is_about_udp || icmp_checksum(icmp->source, icmp->destination, message) != 0) {
    return std::nullopt;
  }
  const uint8_t* udp = ip + ip_header;
  const wire::Path path{{v4 ? ipv4_at(ip + 12) : ipv6_at(ip + 8), load16(udp)},
                        {v4 ? ipv4_at(ip + 16) : ipv6_at(ip + 24), load16(udp + 2)}};
  const size_t mtu = (v4 ? 0 : size_t{load16(&message[4])} << 16) | load16(&message[6]);
  if (path.local.address != icmp->destination || mtu < headers ||
      mtu >= ip_header + load16(udp + 4)) {
    return std::nullopt;
  }
  return TooBig{path, mtu - headers, message.subspan(kIcmpHeader + headers)};
}

}  // namespace quicedge::dataplane
