#include "dataplane/frame/mld.h"

#include <set>

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"
#include "dataplane/frame/discovery.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::dataplane {
namespace {

constexpr uint8_t kHopByHopOptions = 0;
// That header, with a Router Alert for MLD (RFC 2711) and padding.
constexpr std::array<uint8_t, 8> kRouterAlert = {kProtocolIcmpv6, 0, 5, 2, 0, 0, 1, 0};
constexpr uint8_t kQuery = 130, kVersion1Report = 131, kReport = 143;
constexpr size_t kVersion1Size = 24, kReportHeader = 8, kRecordSize = 20;
constexpr size_t kRecordsPerReport = 60;  // within IPv6's minimum MTU
// To exclude no source is to listen to all. A snooping switch takes both kinds of record as a join.
constexpr uint8_t kModeIsExclude = 2;
constexpr wire::IpAddress kAllMldRouters{{0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x16}};

wire::Buffer frame_of(const wire::MacAddress& mac, const wire::IpAddress& destination,
                      std::optional<uint16_t> vlan, wire::MutableBytes message) {
  const wire::IpAddress source = link_local_address(mac);
  store_raw(&message[2], icmp_checksum(source, destination, message));
  const size_t size = kRouterAlert.size() + message.size();
  wire::Buffer frame(link_header_size(vlan.has_value()) + kIpv6Header + size);
  uint8_t* ip =
      write_ethernet(frame.data(), mac, {multicast_mac(destination), vlan}, kEtherTypeIpv6);
  wire::Writer out(
      {write_ip(ip, {source, destination, kHopByHopOptions, size, wire::Ecn::not_ect, 1}), size});
  out.bytes(kRouterAlert);
  out.bytes(message);
  return frame;
}

wire::Buffer version_1_report(const wire::IpAddress& group) {
  wire::Buffer message(kVersion1Size);
  message[0] = kVersion1Report;
  store_raw(&message[8], group.octets);
  return message;
}

wire::Buffer report(std::span<const wire::IpAddress> groups) {
  wire::Buffer message(kReportHeader + groups.size() * kRecordSize);
  wire::Writer out(message);
  out.u8(kReport);
  out.zeros(5);
  out.u16(groups.size());
  for (const wire::IpAddress& group : groups) {
    out.u8(kModeIsExclude);
    out.zeros(3);
    out.bytes(group.octets);
  }
  return message;
}

}  // namespace

// RFC 3810 §6.2 and §8.1.
std::optional<MldQuery> read_mld_query(wire::Bytes frame) {
  if (frame.size() < kEthernetHeader + kVlanTag + kIpv6Header) return std::nullopt;
  const wire::Bytes ip = frame.subspan(link_header_size(is_tagged(frame.data())));
  const bool from_link_local = ip[8] == 0xfe && (ip[9] & 0xc0) == 0x80;
  if (load16(ip.data() - 2) != kEtherTypeIpv6 || ip[6] != kHopByHopOptions || ip[7] != 1 ||
      !from_link_local) {
    return std::nullopt;
  }
  wire::Reader payload(wire::Reader(ip.subspan(kIpv6Header)).bytes(load16(&ip[4])));
  const uint8_t protocol = payload.u8();
  payload.bytes(payload.u8() * uint64_t{8} + 6);
  const wire::Bytes message = payload.rest();
  if (!payload.ok() || protocol != kProtocolIcmpv6 || message.size() < kVersion1Size ||
      message[0] != kQuery || icmp_checksum(ipv6_at(&ip[8]), ipv6_at(&ip[24]), message) != 0) {
    return std::nullopt;
  }
  return MldQuery{message.size() == kVersion1Size, ipv6_at(&message[8]),
                  sender_of(frame.data()).vlan};
}

std::vector<wire::Buffer> write_mld_reports(const wire::MacAddress& mac,
                                            std::span<const wire::IpAddress> addresses,
                                            const MldQuery& query) {
  std::set<wire::IpAddress> distinct;
  for (const wire::IpAddress& address : addresses) {
    const wire::IpAddress group = solicited_node_group(address);
    if (!address.is_v4() && (query.group == wire::IpAddress{} || query.group == group)) {
      distinct.insert(group);
    }
  }
  const std::vector groups(distinct.begin(), distinct.end());
  std::vector<wire::Buffer> frames;
  for (std::span left(groups); !left.empty();) {
    const auto some = left.first(std::min(left.size(), query.is_version_1 ? 1 : kRecordsPerReport));
    wire::Buffer message = query.is_version_1 ? version_1_report(some[0]) : report(some);
    frames.push_back(
        frame_of(mac, query.is_version_1 ? some[0] : kAllMldRouters, query.vlan, message));
    left = left.subspan(some.size());
  }
  return frames;
}

}  // namespace quicedge::dataplane
