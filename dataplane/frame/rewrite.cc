#include "dataplane/frame/rewrite.h"

#include "dataplane/frame/checksum.h"
#include "wire/proxy_header.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kChecksumOffset = 6;

// The UDP header of a received frame, as its checksum sees it.
struct Received {
  Received(uint8_t* frame, wire::MutableBytes payload)
      : ip(frame + link_header_size(is_tagged(frame))),
        udp(payload.data() - kUdpHeader),
        v4(is_ipv4(ip)),
        pseudo((v4 ? sum_header(ip + 12, 8) : sum_header(ip + 8, 32)) + swap16(kProtocolUdp) +
               load_raw<uint16_t>(udp + 4)) {}

  uint16_t field() const { return load_raw<uint16_t>(udp + kChecksumOffset); }
  // A virtual device leaves only the pseudo-header sum there, expecting checksum offload.
  bool unfinished() const { return field() == fold(pseudo); }

  uint8_t* ip;
  uint8_t* udp;
  bool v4;
  uint64_t pseudo;
};

// For a header whose checksum field holds the sum of the pseudo-header.
void finish_checksum(uint8_t* udp, uint64_t payload_sum) {
  const uint16_t sum = checksum(sum_header(udp, kUdpHeader) + payload_sum);
  store_raw<uint16_t>(udp + kChecksumOffset, sum == 0 ? 0xffff : sum);
}

// Finishes the checksum of a UDP datagram. Returns what the datagram sums to, which is then known
// without reading it (RFC 1624), unless it has no checksum or has padding after it.
std::optional<uint64_t> sum_of_datagram(uint8_t* frame, wire::MutableBytes udp) {
  const wire::MutableBytes payload = udp.first(load16(&udp[4])).subspan(kUdpHeader);
  const Received old(frame, payload);
  if (old.unfinished()) finish_checksum(old.udp, sum_words(payload));
  if (old.field() == 0 || payload.end() != udp.end()) return std::nullopt;
  return checksum(old.pseudo);
}

}  // namespace

wire::MutableBytes redirect_frame(uint8_t* frame, wire::MutableBytes payload,
                                  const wire::MacAddress& source, const wire::Hop& to) {
  const Received old(frame, payload);
  if (old.unfinished()) finish_checksum(old.udp, sum_words(payload));
  uint8_t* start = old.ip - link_header_size(to.vlan.has_value());
  write_ethernet(start, source, to, old.v4 ? kEtherTypeIpv4 : kEtherTypeIpv6);
  return {start, old.ip + packet_size(old.ip)};
}

wire::MutableBytes translate_frame(uint8_t* frame, wire::MutableBytes payload,
                                   const wire::MacAddress& source, const wire::Path& to,
                                   wire::Ecn ecn, bool proxy_header) {
  // The payload's sum is recovered from the old checksum, without reading it (RFC 1624). A wrong
  // checksum stays wrong.
  const Received old(frame, payload);
  uint64_t payload_sum = old.field() == 0 || old.unfinished()
                             ? sum_words(payload)
                             : checksum(old.pseudo + sum_header(old.udp, kUdpHeader));
  if (proxy_header) {
    const wire::BinaryProxyHeader header({source_of(old.ip), load16(old.udp)},
                                         {destination_of(old.ip), load16(old.udp + 2)},
                                         wire::ProxiedProtocol::udp);
    const wire::Bytes bytes = header.bytes();
    payload = {payload.data() - bytes.size(), payload.size() + bytes.size()};
    std::ranges::copy(bytes, payload.begin());
    payload_sum += sum_header(bytes.data(), bytes.size());
  }
  const size_t headers = header_size(to);
  const wire::MutableBytes translated(payload.data() - headers, headers + payload.size());
  write_datagram_headers(translated, source, to, ecn, UdpChecksum::device);
  finish_checksum(payload.data() - kUdpHeader, payload_sum);
  return translated;
}

[[gnu::flatten]] wire::MutableBytes encapsulate_frame(uint8_t* frame,
                                                      const wire::MacAddress& source,
                                                      const wire::Path& outer) {
  uint8_t* inner = frame + link_header_size(is_tagged(frame));
  const bool inner_v4 = is_ipv4(inner);
  const size_t inner_header = inner_v4 ? ipv4_header_size(inner) : kIpv6Header;
  const wire::MutableBytes packet(inner, packet_size(inner));
  const auto datagram_sum = inner[inner_v4 ? 9 : 6] == kProtocolUdp
                                ? sum_of_datagram(frame, packet.subspan(inner_header))
                                : std::nullopt;

  const auto& [local, remote, hop, proxy] = outer;
  const bool v4 = remote.address.is_v4();
  const bool gue = remote.port != 0;
  const size_t size = (gue ? kUdpHeader : 0) + packet.size();
  const uint8_t inner_protocol = inner_v4 ? kProtocolIpv4 : kProtocolIpv6;
  uint8_t* start = inner - header_size(outer) + (gue ? 0 : kUdpHeader);
  uint8_t* ip = write_ethernet(start, source, hop, v4 ? kEtherTypeIpv4 : kEtherTypeIpv6);
  uint8_t* udp = write_ip(ip, {.source = local.address,
                               .destination = remote.address,
                               .protocol = gue ? kProtocolUdp : inner_protocol,
                               .payload_size = size,
                               .ecn = ecn_of(inner),  // RFC 6040 §4.1
                               .flow_label = local.port});
  if (gue) {
    store16(udp, local.port);
    store16(udp + 2, remote.port);
    store16(udp + 4, size);
    store16(udp + kChecksumOffset, 0);
  }
  // IPv4 allows none, and the inner packet has its own.
  if (gue && !v4) {
    finish_checksum(udp, sum_pseudo_header(local.address, remote.address, kProtocolUdp, size) +
                             (datagram_sum ? sum_header(inner, inner_header) + *datagram_sum
                                           : sum_words(packet)));
  }
  return {start, inner + packet.size()};
}

}  // namespace quicedge::dataplane
