// The burst parsers side by side, and the cost of writing a reply's headers.
#include <benchmark/benchmark.h>

#include <random>

#include "dataplane/frame/builder.h"
#include "tests/unit/dataplane/frames.h"

namespace quicedge::dataplane::test {
namespace {

enum class Traffic : uint8_t {
  uniform,  // IPv4 short headers only: a branch predictor's best case
  mixed,    // 30% IPv6, 10% tagged, 20% long headers, 5% for others, 1% ARP
};

wire::Buffer make_frame(Traffic traffic, std::mt19937& random) {
  const auto percent = [&](unsigned share) {
    return traffic == Traffic::mixed && random() % 100 < share;
  };
  Frame frame = percent(30) ? Frame::v6() : Frame{};
  if (percent(10)) frame.vlan = 7;
  if (percent(20)) frame.payload = long_header(percent(75) ? 1 : 0x1a2a3a4a, 8, 1200);
  if (percent(2)) frame.to.port = 444;
  if (percent(2)) frame.to.address.octets[15] = 99;
  if (percent(1)) frame.protocol = 6;
  return percent(1) ? Frame{}.arp(1) : frame.bytes();
}

// Headers come from the cache, as after a worker's prefetch. The order of frames is too long for a
// branch predictor to learn, as on a real link.
void parse(benchmark::State& state, BurstParser parser, Traffic traffic) {
  std::mt19937 random(1);
  std::vector<wire::Buffer> frames(1024);
  for (wire::Buffer& frame : frames) frame = make_frame(traffic, random);
  std::vector<FrameBurst> bursts(1024);
  for (FrameBurst& burst : bursts) {
    while (burst.count < kBurst) burst.add(frames[random() % frames.size()]);
  }

  const LocalAddresses local(kOurMac, listeners());
  size_t next = 0;
  while (state.KeepRunningBatch(kBurst)) {
    FrameBurst& burst = bursts[next++ % bursts.size()];
    parser(local, burst);
    benchmark::DoNotOptimize(burst.parsed.data());
  }
}

void write_headers(benchmark::State& state) {
  const Frame sent{.payload = wire::Buffer(state.range(0), 0x40)};
  wire::Buffer frame = sent.bytes();
  const wire::Path path{sent.to, sent.from, {kPeerMac}};
  while (state.KeepRunning()) {
    write_datagram_headers(frame, kOurMac, path, wire::Ecn::ect0, UdpChecksum::software);
    benchmark::DoNotOptimize(frame.data());
  }
}

}  // namespace
}  // namespace quicedge::dataplane::test

int main(int argc, char** argv) {
  using namespace quicedge::dataplane;
  using namespace quicedge::dataplane::test;
  auto parsers = vector_parsers();
  parsers.emplace_back("scalar", parse_burst_scalar);
  for (const auto& [kind, traffic] :
       {std::pair{"parse/mixed/", Traffic::mixed}, {"parse/uniform/", Traffic::uniform}}) {
    for (const auto& [name, parser] : parsers)
      benchmark::RegisterBenchmark((kind + name).c_str(), parse, parser, traffic);
  }
  benchmark::RegisterBenchmark("write_headers", write_headers)->Arg(40)->Arg(1452);
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
