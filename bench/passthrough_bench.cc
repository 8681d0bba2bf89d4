// Passthrough on a worker's own code, from frames in memory to frames in memory: the burst parser,
// the dispatcher and the rewrite. Frames cycle through a ring as large as a device's, and their
// headers are put back untimed, as a device would write them. Flows are visited in random order.
#include <benchmark/benchmark.h>
#include <malloc.h>
#include <unistd.h>

#include <fstream>
#include <random>

#include "dataplane/frame/rewrite.h"
#include "tests/unit/passthrough/front.h"

namespace quicedge::testing {
namespace {

using balancer::Forward;
using dataplane::Arrival;
using dataplane::kBurst;
using Clock = std::chrono::steady_clock;

constexpr unsigned kServers = 32;
constexpr size_t kPayload = 1200;

double resident_bytes() {
  malloc_trim(0);
  size_t pages = 0;
  std::ifstream("/proc/self/statm") >> pages >> pages;
  return static_cast<double>(pages * sysconf(_SC_PAGESIZE));
}

// One datagram's addresses as it arrives, and its first bytes.
struct Pattern {
  wire::Endpoint from, to;
  std::array<uint8_t, 21> start{0x40};
};

Pattern pattern_of(const wire::Path& path, Bytes id = {}) {
  Pattern pattern{path.remote, path.local};
  std::ranges::copy(id, pattern.start.begin() + 1);
  return pattern;
}

class Ring {
 public:
  explicit Ring(Front& front) : front_(front) {}

  void run(benchmark::State& state, const std::vector<Pattern>& patterns) {
    std::minstd_rand random(1);
    size_t forwarded = 0;
    for (auto _ : state) {
      for (size_t slot = 0; slot < kSlots; ++slot) fill(slot, patterns[random() % patterns.size()]);
      const auto began = Clock::now();
      for (size_t slot = 0; slot < kSlots; slot += kBurst) forwarded += process(slot);
      state.SetIterationTime(std::chrono::duration<double>(Clock::now() - began).count());
    }
    if (forwarded != state.iterations() * kSlots) state.SkipWithError("datagrams were dropped");
    state.counters["per_datagram"] = {static_cast<double>(forwarded),
                                      benchmark::Counter::kIsRate | benchmark::Counter::kInvert};
  }

 private:
  static constexpr size_t kSlots = 2048;
  static constexpr size_t kStride = 2368;  // of DPDK's buffers
  static constexpr size_t kHeaders = 42;

  wire::MutableBytes frame(size_t slot) {
    return {&memory_[slot * kStride + 256], kHeaders + kPayload};
  }

  void fill(size_t slot, const Pattern& pattern) {
    std::ranges::copy(pattern.start, &frame(slot)[kHeaders]);
    dataplane::write_datagram_headers(frame(slot), {2}, {pattern.from, pattern.to, {Front::kMac}},
                                      {}, dataplane::UdpChecksum::software);
  }

  size_t process(size_t first) {
    burst_.count = 0;
    for (size_t i = 0; i < kBurst; ++i) {
      __builtin_prefetch(frame(first + i).data());
      burst_.add(frame(first + i));
    }
    parser_(local_, burst_);
    for (size_t i = 0; i < kBurst; ++i) {
      read_arrival(frame(first + i).data(), burst_.parsed[i], arrivals_[i]);
    }
    front_.dispatchers[0].receive(arrivals_, front_.now);
    size_t forwarded = 0;
    for (size_t i = 0; i < kBurst; ++i) {
      const Arrival& out = arrivals_[i];
      uint8_t* start = frame(first + i).data();
      if (out.disposition.action == dataplane::Disposition::Action::consumed) continue;
      dataplane::rewrite_frame(start, Front::kMac, out);
      ++forwarded;
    }
    return forwarded;
  }

  Front& front_;
  const dataplane::LocalAddresses local_{Front::kMac, std::vector{path_from().local}};
  const dataplane::BurstParser parser_ = dataplane::best_burst_parser();
  Buffer memory_ = Buffer(kSlots * kStride);
  dataplane::FrameBurst burst_;
  std::array<Arrival, kBurst> arrivals_;
};

// Flows made by real first flights, each with two IDs. Half of the datagrams are replies.
void nat(benchmark::State& state) {
  const auto flows = static_cast<uint32_t>(state.range(0));
  std::vector<Pattern> patterns(2 * size_t{flows});
  Front front(1, pool_of(kServers), {.max_flows = flows, .prefix_flows = flows});
  const double before = resident_bytes();
  for (uint32_t n = 0; n < flows; ++n) {
    Passage one = passage(n);
    if (!one.establish(front)) return state.SkipWithError("a flow was refused");
    one.id = passage(flows + n).id;
    front.deliver(one.client, one.short_packet());
    patterns[2 * n] = pattern_of(one.client, one.id);
    patterns[2 * n + 1] = pattern_of(one.server);
  }
  state.counters["bytes_per_flow"] = (resident_bytes() - before) / flows;
  if (passage(flows).begin(front) || front.metric("refused_flows_total", "max_flows") != 1) {
    return state.SkipWithError("the full table took another flow");
  }
  Ring(front).run(state, patterns);
}
BENCHMARK(nat)->Arg(1'000)->Arg(1'000'000)->UseManualTime()->Iterations(4000);

// Datagrams that match no flow, while 1,000 other clients have one.
void quic_lb(benchmark::State& state, Forward forward, size_t nonce_size, size_t key_size) {
  balancer::PoolSettings pool = pool_of(kServers, forward);
  pool.quic.quic_lb = {*crypto::QuicLbCodec::create(0, 4, nonce_size, Buffer(key_size, 7))};
  for (unsigned n = 0; n < kServers; ++n)
    pool.servers[n].id = balancer::ServerId::from(integer(n, 4));
  std::vector<Pattern> patterns;
  for (uint32_t n = 0; n < 100'000; ++n) {
    crypto::QuicLbCodec::Plaintext text{};
    std::ranges::copy(integer(n % kServers, 4) + integer(n, 4), text.begin());
    patterns.push_back(pattern_of(client_at(n), pool.quic.quic_lb[0].encode(text).bytes()));
  }
  Front front(1, pool);
  for (uint32_t n = 0; n < 1000; ++n) passage(patterns.size() + n).begin(front);
  if (front.metric("flows") != 1000) return state.SkipWithError("a flow was refused");
  Ring(front).run(state, patterns);
}
BENCHMARK_CAPTURE(quic_lb, plain, Forward::dsr, 8, 0)->UseManualTime()->Iterations(2000);
BENCHMARK_CAPTURE(quic_lb, one_pass, Forward::dsr, 12, 16)->UseManualTime()->Iterations(2000);
BENCHMARK_CAPTURE(quic_lb, gue, Forward::gue, 12, 16)->UseManualTime()->Iterations(4000);
BENCHMARK_CAPTURE(quic_lb, four_passes, Forward::dsr, 8, 16)->UseManualTime()->Iterations(2000);

// A first flight opened, routed and copied out, with the table of unanswered flows at its bound.
void new_flows(benchmark::State& state) {
  Front front(1, pool_of(kServers));
  uint32_t n = 0;
  for (auto _ : state) {
    if (!passage(n++).begin(front)) state.SkipWithError("a flow was refused");
  }
}
BENCHMARK(new_flows)->Iterations(500'000);

}  // namespace
}  // namespace quicedge::testing

BENCHMARK_MAIN();
