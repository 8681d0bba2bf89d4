#include "bench/load/route.h"

#include <charconv>

#include "dataplane/frame/builder.h"
#include "wire/reader.h"

namespace quicedge::bench {
namespace {

using namespace dataplane;

constexpr uint32_t kBenchmarkNetwork = 198U << 24 | 18U << 16;
constexpr unsigned kBenchmarkBits = 15;
// Above the source ports that servers block against reflection attacks.
constexpr uint16_t kFirstPort = 20'000;
constexpr uint16_t kPorts = 40'000;

}  // namespace

std::optional<Sources> Sources::parse(std::string_view prefix) {
  const size_t slash = prefix.find('/');
  if (slash == std::string_view::npos) return std::nullopt;
  const auto address = wire::IpAddress::parse(prefix.substr(0, slash));
  unsigned bits = 0;
  const auto [end, error] = std::from_chars(prefix.begin() + slash + 1, prefix.end(), bits);
  if (!address || !address->is_v4() || error != std::errc{} || end != prefix.end() ||
      bits < kBenchmarkBits || bits > 32) {
    return std::nullopt;
  }
  const uint32_t first = wire::Reader(address->bytes()).u32();
  const uint32_t size = 1U << (32 - bits);
  if (first % size != 0 || (first ^ kBenchmarkNetwork) >> (32 - kBenchmarkBits) != 0) {
    return std::nullopt;
  }
  return Sources(first, size);
}

// The stride is odd, so it reaches every address, and each step lands in another /24.
wire::Endpoint Sources::endpoint(uint64_t index) const {
  std::array<uint8_t, 4> address;
  store_raw(address.data(), __builtin_bswap32(first_ + (index * 257 & (size_ - 1))));
  return {ipv4_at(address.data()), static_cast<uint16_t>(kFirstPort + index / size_ % kPorts)};
}

void Route::write_headers(wire::MutableBytes frame, const wire::Endpoint& from,
                          const wire::Endpoint& to) const {
  write_datagram_headers(frame, own_mac, {from, to, {target_mac}}, wire::Ecn::not_ect,
                         UdpChecksum::software);
}

std::optional<wire::Datagram> read_datagram(wire::Bytes frame) {
  if (frame.size() < kFrameHeaders || load16(&frame[12]) != kEtherTypeIpv4) return std::nullopt;
  const uint8_t* ip = &frame[kEthernetHeader];
  const uint8_t* udp = ip + kIpv4Header;
  const size_t length = load16(udp + 4);
  if (ipv4_header_size(ip) != kIpv4Header || ip[9] != kProtocolUdp || length < kUdpHeader ||
      length - kUdpHeader > frame.size() - kFrameHeaders) {
    return std::nullopt;
  }
  return wire::Datagram{
      .path = {{ipv4_at(ip + 16), load16(udp + 2)}, {ipv4_at(ip + 12), load16(udp)}},
      .payload = frame.subspan(kFrameHeaders, length - kUdpHeader)};
}

}  // namespace quicedge::bench
