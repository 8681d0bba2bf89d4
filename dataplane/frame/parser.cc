#include "dataplane/frame/parser.h"

#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {
namespace {

// The IP header's fields, in a form common to IPv4 and IPv6.
struct IpPacket {
  const uint8_t* payload;
  size_t payload_size;
  uint8_t protocol;
  bool is_fragment;
  bool is_icmp;
  bool from_a_peer;
  const uint8_t* destination;
};

// The Source Connection ID lies beyond the reach of the vector parsers' loads, and is left to
// wire::read_invariants().
inline FrameClass classify_quic(const uint8_t* payload, size_t size) {
  if (size == 0) return FrameClass::malformed_packet;
  if (!wire::is_long_header(payload[0])) return FrameClass::short_header;
  if (size < 7 || size < 7U + payload[5]) return FrameClass::malformed_packet;
  const wire::Version version{__builtin_bswap32(load_raw<uint32_t>(payload + 1))};
  return wire::find_version(version) ? FrameClass::long_header : FrameClass::unknown_version;
}

template <size_t Words>
[[gnu::always_inline]] inline ParsedFrame parse_transport(
    const std::vector<LocalAddresses::Listener<Words>>& listeners, const uint8_t* frame,
    bool to_our_mac, const IpPacket& ip) {
  if (ip.is_icmp && !ip.is_fragment) return {FrameClass::link};

  const uint8_t* udp = ip.payload;
  const bool has_header = ip.payload_size >= kUdpHeader;
  const uint16_t port = has_header ? load_raw<uint16_t>(udp + 2) : 0;
  bool our_address = false;
  bool our_port = false;
  for (const auto& listener : listeners) {
    if (std::memcmp(ip.destination, listener.address.data(), 4 * Words) != 0) continue;
    our_address = true;
    our_port = listener.port == port;
    if (our_port) break;
  }
  if (!to_our_mac || !our_address) return {FrameClass::other_address};
  if (ip.is_fragment) return {FrameClass::fragment};
  if (ip.protocol != kProtocolUdp) return {FrameClass::other_protocol};

  const size_t length = has_header ? load16(udp + 4) : 0;
  if (length < kUdpHeader || length > ip.payload_size) return {FrameClass::malformed_frame};
  if (!ip.from_a_peer || load16(udp) == 0) return {FrameClass::impossible_source};

  const uint8_t* payload = udp + kUdpHeader;
  const size_t size = length - kUdpHeader;
  const FrameClass kind = our_port ? classify_quic(payload, size) : FrameClass::other_port;
  if (kind == FrameClass::malformed_packet) return {kind};
  return {kind, static_cast<uint8_t>(payload - frame), static_cast<uint16_t>(size)};
}

[[gnu::always_inline]] inline ParsedFrame parse(const LocalAddresses& local, const uint8_t* frame,
                                                size_t size) {
  if (size < kEthernetHeader) return {FrameClass::malformed_frame};
  const size_t link_header = link_header_size(is_tagged(frame));
  if (size < link_header) return {FrameClass::malformed_frame};
  const bool to_our_mac = (load_raw<uint64_t>(frame) & 0xffff'ffff'ffff) == local.mac;
  const bool to_a_group = (frame[0] & 1) != 0;
  if (!to_our_mac && !to_a_group) return {FrameClass::other_address};

  const uint8_t* ip = frame + link_header;
  const size_t room = size - link_header;
  const uint16_t type = load16(ip - 2);
  if (type == kEtherTypeIpv4) {
    if (room < kIpv4Header || ip[0] >> 4 != 4) return {FrameClass::malformed_frame};
    const size_t header = ipv4_header_size(ip);
    const size_t total = load16(ip + 2);
    if (header < kIpv4Header || total < header || total > room)
      return {FrameClass::malformed_frame};
    uint64_t sum = sum_header(ip, kIpv4Header);
    if (header > kIpv4Header) sum += sum_header(ip + kIpv4Header, header - kIpv4Header);
    if (checksum(sum) != 0) return {FrameClass::bad_checksum};
    return parse_transport(local.v4, frame, to_our_mac,
                           {.payload = ip + header,
                            .payload_size = total - header,
                            .protocol = ip[9],
                            .is_fragment = (load16(ip + 6) & kIpv4FragmentBits) != 0,
                            .is_icmp = ip[9] == kProtocolIcmp,
                            .from_a_peer = ip[12] != 0 && ip[12] != 127 && ip[12] < 224,
                            .destination = ip + 16});
  }
  if (type == kEtherTypeIpv6) {
    if (room < kIpv6Header || ip[0] >> 4 != 6 || load16(ip + 4) > room - kIpv6Header)
      return {FrameClass::malformed_frame};
    // ::/64 holds the unspecified and loopback addresses, and IPv4-mapped ones.
    return parse_transport(local.v6, frame, to_our_mac,
                           {.payload = ip + kIpv6Header,
                            .payload_size = load16(ip + 4),
                            .protocol = ip[6],
                            .is_fragment = ip[6] == kProtocolFragment,
                            .is_icmp = ip[6] == kProtocolIcmpv6,
                            .from_a_peer = ip[8] != 0xff && load_raw<uint64_t>(ip + 8) != 0,
                            .destination = ip + 24});
  }
  return {type == kEtherTypeArp ? FrameClass::link : FrameClass::other_protocol};
}

}  // namespace

LocalAddresses::LocalAddresses(const wire::MacAddress& own_mac,
                               std::span<const wire::Endpoint> listeners) {
  std::memcpy(&mac, own_mac.data(), own_mac.size());
  for (const auto& [address, port] : listeners) {
    const uint8_t* bytes = address.bytes().data();
    if (address.is_v4()) {
      v4.push_back({{load_raw<uint32_t>(bytes)}, swap16(port)});
    } else {
      v6.push_back({load_raw<std::array<uint32_t, 4>>(bytes), swap16(port)});
    }
  }
}

bool LocalAddresses::is_listener(const wire::Endpoint& endpoint) const {
  const auto matches = [&](const auto& listener) {
    return listener.port == swap16(endpoint.port) &&
           std::memcmp(listener.address.data(), endpoint.address.bytes().data(),
                       sizeof listener.address) == 0;
  };
  return endpoint.port != 0 && (endpoint.address.is_v4() ? std::ranges::any_of(v4, matches)
                                                         : std::ranges::any_of(v6, matches));
}

std::optional<QuicClass> classify_payload(wire::Bytes payload) {
  const ParsedFrame parsed{classify_quic(payload.data(), payload.size())};
  return parsed.is_quic() ? std::optional(static_cast<QuicClass>(parsed.kind)) : std::nullopt;
}

ParsedFrame parse_frame(const LocalAddresses& local, wire::Bytes frame) {
  return parse(local, frame.data(), frame.size());
}

void parse_burst_scalar(const LocalAddresses& local, FrameBurst& burst) {
  for (size_t i = 0, count = burst.count; i < count; ++i) {
    burst.parsed[i] = parse(local, burst.data[i], burst.size[i]);
  }
}

void read_arrival(uint8_t* frame, ParsedFrame parsed, Arrival& arrival) {
  wire::Path& path = arrival.path;
  // Field by field: copying the entire Hop would stall on the stores that just wrote it.
  const bool tagged = is_tagged(frame);
  path.hop.mac = load_raw<wire::MacAddress>(frame + 6);
  path.hop.vlan.reset();
  path.proxy = {};
  if (tagged) path.hop.vlan = load16(frame + kEthernetHeader);
  const uint8_t* ip = frame + link_header_size(tagged);
  if (ip[0] >> 4 == 4) {
    path.remote.address = ipv4_at(ip + 12);
    path.local.address = ipv4_at(ip + 16);
    arrival.ecn = static_cast<wire::Ecn>(ip[1] & 3);
  } else {
    path.remote.address = ipv6_at(ip + 8);
    path.local.address = ipv6_at(ip + 24);
    arrival.ecn = static_cast<wire::Ecn>(ip[1] >> 4 & 3);
  }
  uint8_t* payload = frame + parsed.payload_offset;
  path.remote.port = load16(payload - kUdpHeader);
  path.local.port = load16(payload - kUdpHeader + 2);
  arrival.payload = {payload, parsed.payload_size};
  arrival.kind = static_cast<QuicClass>(parsed.kind);
  arrival.disposition = Disposition::unrouted();
}

wire::Drop drop_reason(FrameClass kind) {
  switch (kind) {
    case FrameClass::other_port: return wire::Drop::other_port;
    case FrameClass::malformed_packet: return wire::Drop::malformed_packet;
    case FrameClass::bad_checksum: return wire::Drop::bad_checksum;
    case FrameClass::other_address: return wire::Drop::other_address;
    case FrameClass::other_protocol: return wire::Drop::other_protocol;
    case FrameClass::fragment: return wire::Drop::fragment;
    case FrameClass::impossible_source: return wire::Drop::impossible_source;
    default: return wire::Drop::malformed_frame;
  }
}

}  // namespace quicedge::dataplane
