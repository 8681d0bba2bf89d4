#include "dataplane/frame/discovery.h"

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::dataplane {
namespace {

constexpr wire::MacAddress kBroadcast = {0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
constexpr size_t kSolicitationSize = 32;

wire::Buffer write_arp_request(const wire::MacAddress& mac, const wire::IpAddress& source,
                               const wire::IpAddress& target) {
  wire::Buffer frame(kEthernetHeader + kArpPacket);
  wire::Writer out({write_ethernet(frame.data(), mac, {kBroadcast}, kEtherTypeArp), kArpPacket});
  out.integer(kArpForIpv4OnEthernet, 6);
  out.u16(kArpRequest);
  out.bytes(mac);
  out.bytes(wire::Bytes(source.octets).last(4));
  out.zeros(mac.size());
  out.bytes(target.bytes());
  return frame;
}

// A solicitation, or an advertisement to all nodes. The two have the same layout.
wire::Buffer write_neighbour_message(const wire::MacAddress& mac, const wire::IpAddress& source,
                                     const wire::IpAddress& target, bool advertises) {
  const wire::IpAddress group = advertises ? kAllNodes : solicited_node_group(target);
  wire::Buffer frame(kEthernetHeader + kIpv6Header + kSolicitationSize);
  uint8_t* ip = write_ethernet(frame.data(), mac, {multicast_mac(group)}, kEtherTypeIpv6);
  uint8_t* message = write_ip(ip, {.source = source,
                                   .destination = group,
                                   .protocol = kProtocolIcmpv6,
                                   .payload_size = kSolicitationSize,
                                   .hop_limit = kOnLinkHopLimit});
  wire::Writer out({message, kSolicitationSize});
  out.u8(advertises ? kNeighbourAdvertisement : kNeighbourSolicitation);
  out.zeros(3);
  out.u32(advertises ? kOverrideFlag : 0);
  out.bytes(target.octets);
  out.u8(advertises ? kTargetLinkAddress : kSourceLinkAddress);
  out.u8(1);
  out.bytes(mac);
  store_raw(message + 2, icmp_checksum(source, group, out.written()));
  return frame;
}

std::optional<Sighting> read_arp(wire::Bytes packet) {
  if (packet.size() < kArpPacket || wire::Reader(packet).integer(6) != kArpForIpv4OnEthernet) {
    return std::nullopt;
  }
  return Sighting{ipv4_at(&packet[14]), load_raw<wire::MacAddress>(&packet[8]),
                  load16(&packet[6]) == kArpReply};
}

// RFC 4861 §7.1.2.
std::optional<Sighting> read_advertisement(const uint8_t* ip) {
  const wire::Bytes message(ip + kIpv6Header, load16(ip + 4));
  if (message.size() < 24 || message[0] != kNeighbourAdvertisement || message[1] != 0 ||
      ip[7] != kOnLinkHopLimit || icmp_checksum(ipv6_at(ip + 8), ipv6_at(ip + 24), message) != 0) {
    return std::nullopt;
  }
  const wire::IpAddress target = ipv6_at(&message[8]);
  for (wire::Reader options(message.subspan(24)); !options.empty() && !target.is_v4();) {
    const uint8_t type = options.u8();
    const wire::Bytes value = options.bytes(options.u8() * uint64_t{8} - 2);
    if (!options.ok()) break;
    if (type == kTargetLinkAddress) {
      return Sighting{target, load_raw<wire::MacAddress>(value.data()), true};
    }
  }
  return std::nullopt;
}

}  // namespace

wire::IpAddress link_local_address(const wire::MacAddress& mac) {
  wire::IpAddress address{{0xfe, 0x80, 0, 0, 0, 0, 0, 0, 'q', 'e'}};
  std::ranges::copy(mac, address.octets.end() - mac.size());
  return address;
}

wire::Buffer write_solicitation(const wire::MacAddress& mac,
                                const std::optional<wire::IpAddress>& source,
                                const wire::IpAddress& target) {
  if (target.is_v4()) return write_arp_request(mac, source.value_or(wire::IpAddress{}), target);
  return write_neighbour_message(mac, source.value_or(link_local_address(mac)), target,
                                 /*advertises=*/false);
}

wire::Buffer write_announcement(const wire::MacAddress& mac, const wire::IpAddress& address) {
  return address.is_v4() ? write_arp_request(mac, address, address)
                         : write_neighbour_message(mac, address, address, /*advertises=*/true);
}

std::optional<Sighting> read_sighting(wire::Bytes frame) {
  const wire::Bytes packet = frame.subspan(kEthernetHeader);
  const uint16_t type = load16(&frame[12]);
  const auto sighting = type == kEtherTypeArp    ? read_arp(packet)
                        : type == kEtherTypeIpv6 ? read_advertisement(packet.data())
                                                 : std::nullopt;
  return sighting && (sighting->mac[0] & 1) == 0 ? sighting : std::nullopt;
}

}  // namespace quicedge::dataplane
