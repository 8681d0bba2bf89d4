#include "dataplane/frame/builder.h"

#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {

uint8_t* write_ethernet(uint8_t* at, const wire::MacAddress& source, const wire::Hop& to,
                        uint16_t type) {
  store_raw(at, to.mac);
  store_raw(at + 6, source);
  if (to.vlan) {
    store16(at + 12, kEtherTypeVlan);
    store16(at + 14, *to.vlan);
    at += kVlanTag;
  }
  store16(at + 12, type);
  return at + kEthernetHeader;
}

uint8_t* write_ip(uint8_t* at, const IpHeader& header) {
  const auto ecn = static_cast<uint32_t>(header.ecn);
  if (!header.destination.is_v4()) {
    store_raw(at, __builtin_bswap32(6U << 28 | ecn << 20 | header.flow_label));
    store16(at + 4, header.payload_size);
    at[6] = header.protocol;
    at[7] = header.hop_limit;
    store_raw(at + 8, header.source.octets);
    store_raw(at + 24, header.destination.octets);
    return at + kIpv6Header;
  }
  // QUIC forbids fragmentation (RFC 9000 §14), so the IP ID is unused (RFC 6864 §4.1).
  // The words are summed before they are stored: reading them back would stall.
  const auto total = static_cast<uint32_t>(kIpv4Header + header.payload_size);
  std::array<uint32_t, 5> words = {
      __builtin_bswap32(0x45U << 24 | ecn << 16 | total),
      __builtin_bswap32(kIpv4DontFragment),
      header.hop_limit | uint32_t{header.protocol} << 8,
      load_raw<uint32_t>(&header.source.octets[12]),
      load_raw<uint32_t>(&header.destination.octets[12]),
  };
  words[2] |= uint32_t{checksum(uint64_t{words[0]} + words[1] + words[2] + words[3] + words[4])}
              << 16;
#pragma GCC unroll 5
  for (size_t i = 0; i < words.size(); ++i) store_raw(at + 4 * i, words[i]);
  return at + kIpv4Header;
}

namespace {

// All but the UDP checksum. Returns the UDP header.
[[gnu::always_inline]] inline uint8_t* write_headers(uint8_t* at, const wire::MacAddress& source,
                                                     const wire::Path& path, wire::Ecn ecn,
                                                     uint16_t length) {
  const auto& [local, remote, hop, proxy] = path;
  uint8_t* ip =
      write_ethernet(at, source, hop, remote.address.is_v4() ? kEtherTypeIpv4 : kEtherTypeIpv6);
  uint8_t* udp = write_ip(ip, {local.address, remote.address, kProtocolUdp, length, ecn});
  store16(udp, local.port);
  store16(udp + 2, remote.port);
  store16(udp + 4, length);
  return udp;
}

}  // namespace

void write_batch_headers(uint8_t* at, const wire::MacAddress& source, const wire::Path& path,
                         wire::Ecn ecn, size_t payload_size) {
  uint8_t* udp = write_headers(at, source, path, ecn, kUdpHeader + payload_size);
  store_raw(udp + 6,
            fold(sum_pseudo_header(path.local.address, path.remote.address, kProtocolUdp, 0)));
  if (path.remote.address.is_v4()) store16(udp - kIpv4Header + 10, 0);
}

void write_datagram_headers(wire::MutableBytes frame, const wire::MacAddress& source,
                            const wire::Path& path, wire::Ecn ecn, UdpChecksum mode) {
  const auto& [local, remote, hop, proxy] = path;
  const wire::Bytes payload = frame.subspan(header_size(path));
  const auto length = static_cast<uint16_t>(kUdpHeader + payload.size());
  uint8_t* udp = write_headers(frame.data(), source, path, ecn, length);

  const uint64_t pseudo = sum_pseudo_header(local.address, remote.address, kProtocolUdp, length);
  if (mode == UdpChecksum::device) return store_raw(udp + 6, fold(pseudo));
  const uint16_t sum = checksum(pseudo + swap16(local.port) + swap16(remote.port) + swap16(length) +
                                sum_words(payload));
  store_raw<uint16_t>(udp + 6, sum == 0 ? 0xffff : sum);  // zero would mean "none" (RFC 768)
}

}  // namespace quicedge::dataplane
