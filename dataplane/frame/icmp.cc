#include "dataplane/frame/icmp.h"

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {
namespace {

using Kind = IcmpError::Kind;

struct Code {
  uint8_t type, code;
};

// For IPv6 and IPv4, by Kind (RFC 4443 §3, RFC 792 and RFC 1191 §4).
constexpr std::array<std::array<Code, 4>, 2> kCodes = {{
    {{{kPacketTooBig6, 0}, {kUnreachable6, 4}, {kUnreachable6, 3}, {3, 0}}},
    {{{kUnreachable4, kFragmentationNeeded}, {kUnreachable4, 3}, {kUnreachable4, 1}, {11, 0}}},
}};

// Other reasons why a host cannot be reached are folded into one.
std::optional<Kind> kind_of(bool v4, Code found) {
  for (size_t kind = 0; kind < kCodes[v4].size(); ++kind) {
    const auto [type, code] = kCodes[v4][kind];
    if (found.type == type && (found.code == code || code == 0 || Kind(kind) == Kind::unreachable))
      return Kind(kind);
  }
  return std::nullopt;
}

}  // namespace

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

std::optional<IcmpError> read_icmp_error(wire::Bytes frame) {
  const auto icmp = read_icmp(frame);
  if (!icmp) return std::nullopt;
  const wire::Bytes message = icmp->bytes;
  const bool v4 = icmp->destination.is_v4();
  const size_t ip_header = ip_header_size(icmp->destination);
  const size_t headers = ip_header + kUdpHeader;
  if (message.size() < kIcmpHeader + headers) return std::nullopt;

  // A QUIC server's packets have neither options nor extension headers.
  const uint8_t* ip = &message[kIcmpHeader];
  const bool is_about_udp =
      v4 ? ip[0] == 0x45 && ip[9] == kProtocolUdp : ip[0] >> 4 == 6 && ip[6] == kProtocolUdp;
  const auto kind = kind_of(v4, {message[0], message[1]});
  if (!kind || !is_about_udp || icmp->source.is_v4() != v4 || source_of(ip) != icmp->destination ||
      destination_of(ip).is_v4() != v4 ||
      icmp_checksum(icmp->source, icmp->destination, message) != 0) {
    return std::nullopt;
  }
  const uint8_t* udp = ip + ip_header;
  IcmpError error{.kind = *kind,
                  .reporter = icmp->source,
                  .path = {{source_of(ip), load16(udp)}, {destination_of(ip), load16(udp + 2)}},
                  .size = std::max<size_t>(load16(udp + 4), kUdpHeader) - kUdpHeader,
                  .quoted = message.subspan(kIcmpHeader + headers)};
  if (kind != Kind::too_big) return error;
  const size_t mtu = (v4 ? 0 : size_t{load16(&message[4])} << 16) | load16(&message[6]);
  if (mtu < headers || mtu >= headers + error.size) return std::nullopt;
  error.max_payload = mtu - headers;
  return error;
}

wire::MutableBytes write_icmp_error(wire::MutableBytes space, const wire::MacAddress& source,
                                    const wire::Hop& to, const IcmpError& error) {
  const wire::Endpoint& sender = error.path.local;
  const wire::Endpoint& receiver = error.path.remote;
  const bool v4 = sender.address.is_v4();
  const size_t headers = ip_header_size(sender.address) + kUdpHeader;
  const wire::Bytes quoted =
      error.quoted.first(std::min(error.quoted.size(), IcmpError::kMaxQuoted));
  const size_t size = kIcmpHeader + headers + quoted.size();

  uint8_t* ip = write_ethernet(space.data(), source, to, v4 ? kEtherTypeIpv4 : kEtherTypeIpv6);
  uint8_t* message =
      write_ip(ip, {error.reporter, sender.address, v4 ? kProtocolIcmp : kProtocolIcmpv6, size});
  store_raw<uint64_t>(message, 0);
  store_raw(message, kCodes[v4][static_cast<size_t>(error.kind)]);
  if (error.kind == Kind::too_big) store16(message + 6, headers + error.max_payload);

  uint8_t* udp = write_ip(message + kIcmpHeader, {sender.address, receiver.address, kProtocolUdp,
                                                  kUdpHeader + error.size});
  store16(udp, sender.port);
  store16(udp + 2, receiver.port);
  store16(udp + 4, kUdpHeader + error.size);
  store16(udp + 6, 0);
  std::ranges::copy(quoted, udp + kUdpHeader);
  store_raw(message + 2, icmp_checksum(error.reporter, sender.address, {message, size}));
  return {space.data(), message + size};
}

}  // namespace quicedge::dataplane
