#include "bench/load/route.h"

#include "dataplane/frame/builder.h"

namespace quicedge::bench {
namespace {

using namespace dataplane;

constexpr std::array kBenchmarkRanges = {"198.18.0.0/15", "2001:2::/48"};
constexpr unsigned kMaxWidth = 17;
// Above the source ports that servers block against reflection attacks.
constexpr uint16_t kFirstPort = 20'000;
constexpr uint16_t kPorts = 40'000;

unsigned host_bits(const wire::Prefix& prefix) {
  return 8 * prefix.network.bytes().size() - prefix.bits;
}

}  // namespace

std::optional<Sources> Sources::parse(std::string_view text) {
  const size_t slash = text.find('/');
  const auto prefix = wire::Prefix::parse(text);
  if (slash == std::string_view::npos || !prefix ||
      prefix->network != wire::IpAddress::parse(text.substr(0, slash))) {
    return std::nullopt;
  }
  for (const char* each : kBenchmarkRanges) {
    const wire::Prefix range = *wire::Prefix::parse(each);
    if (range.contains(prefix->network) && prefix->bits >= range.bits) return Sources(*prefix);
  }
  return std::nullopt;
}

Sources::Sources(const wire::Prefix& prefix)
    : prefix_(prefix),
      width_(std::min(host_bits(prefix), kMaxWidth)),
      shift_(host_bits(prefix) - width_) {}

// The stride is odd, so it reaches every address, and the steps spread over the /24s or /56s.
wire::Endpoint Sources::endpoint(uint64_t index) const {
  wire::IpAddress address = prefix_.network;
  uint8_t* word = &address.octets[12 - shift_ / 8];
  const uint32_t number = index * 257 & ((1U << width_) - 1);
  store_raw(word, load_raw<uint32_t>(word) | __builtin_bswap32(number << shift_ % 8));
  const auto round = static_cast<uint32_t>(index >> width_);
  return {address,
          static_cast<uint16_t>(kFirstPort + round % (kPorts / shares_) * shares_ + share_)};
}

Sources Sources::share(unsigned number, unsigned shares) const {
  Sources part = *this;
  part.share_ = number;
  part.shares_ = shares;
  return part;
}

unsigned Sources::share_of(uint16_t port, unsigned shares) {
  return static_cast<uint16_t>(port - kFirstPort) % shares;
}

void Route::write_headers(wire::MutableBytes frame, const wire::Endpoint& from,
                          const wire::Endpoint& to) const {
  write_datagram_headers(frame, own_mac, {from, to, {target_mac}}, wire::Ecn::not_ect,
                         UdpChecksum::software);
}

std::optional<wire::Datagram> read_datagram(wire::Bytes frame) {
  if (frame.size() < kEthernetHeader) return std::nullopt;
  const uint16_t type = load16(&frame[12]);
  const bool v4 = type == kEtherTypeIpv4;
  const size_t headers = kEthernetHeader + (v4 ? kIpv4Header : kIpv6Header) + kUdpHeader;
  if ((!v4 && type != kEtherTypeIpv6) || frame.size() < headers) return std::nullopt;
  const uint8_t* ip = &frame[kEthernetHeader];
  const uint8_t* udp = &frame[headers - kUdpHeader];
  const size_t length = load16(udp + 4);
  const bool is_udp =
      v4 ? ipv4_header_size(ip) == kIpv4Header && ip[9] == kProtocolUdp : ip[6] == kProtocolUdp;
  if (!is_udp || length < kUdpHeader || length - kUdpHeader > frame.size() - headers) {
    return std::nullopt;
  }
  return wire::Datagram{.path = {{v4 ? ipv4_at(ip + 16) : ipv6_at(ip + 24), load16(udp + 2)},
                                 {v4 ? ipv4_at(ip + 12) : ipv6_at(ip + 8), load16(udp)}},
                        .payload = frame.subspan(headers, length - kUdpHeader)};
}

}  // namespace quicedge::bench
