// Whole workers on one thread and on two, with rings in memory for their device. Each thread makes
// its own load with the generator's code, and only the time of the worker's turns counts.
#include <benchmark/benchmark.h>
#include <sched.h>

#include <deque>
#include <numeric>
#include <thread>

#include "bench/load/crowd.h"
#include "bench/load/first_flights.h"
#include "bench/load/flows.h"
#include "dataplane/worker.h"
#include "edge/dispatcher.h"
#include "edge/services.h"
#include "tests/support/certificate.h"
#include "tests/support/ring_port.h"
#include "tests/support/rss.h"

namespace quicedge::bench {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

enum class Work : uint8_t { retry, nat, requests };

constexpr base::Duration kRound = 200ms;
constexpr wire::MacAddress kEdgeMac = {2, 0, 0, 0, 0, 10}, kLoadMac = {2, 0, 0, 0, 0, 3};
constexpr const char* kName = "example.test";
constexpr unsigned kMaxWorkers = 2;

wire::Endpoint listener() {
  return *wire::Endpoint::parse("198.18.0.10:443");
}
wire::Endpoint backend() {
  return *wire::Endpoint::parse("198.18.255.254:443");
}
Route route_of(unsigned worker) {
  const auto sources = Sources::parse(worker == 0 ? "198.18.64.0/18" : "198.18.128.0/18");
  return {kLoadMac, kEdgeMac, *sources, listener()};
}

const testing::RingPort& nic() {
  static const auto* const port =
      new testing::RingPort({.workers = kMaxWorkers}, kMaxWorkers, 1023);
  return *port;
}

// To the generator, a port. To look for frames is to give the worker a turn.
class Core final : public FramePort {
 public:
  Core(const dataplane::Settings& device, std::span<dataplane::Inbox> inboxes, unsigned index)
      : worker(device,
               nic().queue(index, kEdgeMac,
                           dataplane::Rss::of(testing::usual_rss(device.workers), device.workers)),
               {kEdgeMac, {}}, inboxes, index),
        index_(index),
        route_(route_of(index)) {}

  wire::MacAddress mac() const override { return kLoadMac; }
  void wait(base::Instant /*until*/) override {}

  size_t send(std::span<const wire::Bytes> batch) override {
    size_t count = 0;
    while (count < batch.size() && nic().inject(index_, batch[count])) ++count;
    return count;
  }

  std::span<const wire::Bytes> receive() override {
    sent_.erase(sent_.begin(), sent_.begin() + batch_.size());
    turn();
    batch_.assign(sent_.begin(), sent_.begin() + std::min(sent_.size(), kBatch));
    return batch_;
  }

  dataplane::Worker worker;
  bool answers_as_backend = false;
  base::Duration busy{};
  uint64_t frames = 0;

 private:
  void turn() {
    const base::Instant began = Clock::now();
    if (worker.turn({began, std::chrono::system_clock::now()})) busy += Clock::now() - began;
    nic().take_sent(index_, [this](wire::Bytes frame) {
      ++frames;
      sent_.push_back(wire::to_buffer(frame));
      if (answers_as_backend) answer(wire::to_buffer(frame));
    });
  }

  // It puts a reply on the queue that RSS would.
  void answer(wire::Buffer frame) const {
    const auto datagram = read_datagram(frame);
    if (!datagram || datagram->path.local != backend()) return;
    route_.write_headers(frame, backend(), datagram->path.remote);
    nic().inject(*worker.queue().rss->queue_of({datagram->path.remote, backend()}), frame);
  }

  const unsigned index_;
  const Route route_;
  std::deque<wire::Buffer> sent_;
  std::vector<wire::Bytes> batch_;
};

class Machine {
 public:
  Machine(Work work, unsigned workers)
      : work_(work), device_{.workers = workers, .listeners = {listener()}}, inboxes_(workers) {
    engine::Settings engine{.secrets = {crypto::ClusterSecret::random()}};
    engine.tls.identities.add("*", testing::make_certificate(), nullptr);
    const auto settings = std::make_shared<edge::Settings>();
    settings->engine = std::make_shared<engine::Settings>(std::move(engine));
    if (work == Work::retry)
      settings->admission.retry = negotiation::AdmissionSettings::Retry::always;
    balancer::RoutingSettings routing{{{.respond = {200, "ok"}}}};
    if (work == Work::nat) {
      routing = {{{.alpn = {}, .pool = 0, .passthrough = true}},
                 {{"quic", balancer::Protocol::quic, {{{.endpoint = backend()}}}}}};
    }
    services_.configure(routing, std::nullopt, *settings);

    const auto make_dispatcher = [&](const dataplane::WorkerContext& context) {
      return std::make_unique<edge::Dispatcher>(context, services_.proxy(), settings);
    };
    for (unsigned i = 0; i < workers; ++i) {
      Core& core = cores_.emplace_back(device_, inboxes_, i);
      core.worker.start(make_dispatcher, {Clock::now(), std::chrono::system_clock::now()});
      if (work == Work::retry) {
        floods_.push_back(
            std::make_unique<FirstFlights>(FirstFlights::Kind::whole, route_of(i), kName, 4096));
      } else if (work == Work::nat) {
        auto flows = std::make_unique<Flows>(route_of(i), backend(), 1024);
        flows->open(core, kName);
        floods_.push_back(std::move(flows));
        core.answers_as_backend = true;
      }
    }
  }

  ~Machine() {
    cores_.clear();
    for (unsigned i = 0; i < kMaxWorkers; ++i) nic().clear(i);
  }

  // What all workers together would do in a second, if they were always busy.
  double rate() {
    std::vector<double> rates(cores_.size());
    std::vector<std::jthread> threads;
    threads.reserve(cores_.size());
    for (unsigned i = 0; i < cores_.size(); ++i) {
      threads.emplace_back([&, i] { rates[i] = run_worker(i); });
    }
    threads.clear();
    return std::ranges::min(rates) > 0 ? std::reduce(rates.begin(), rates.end()) : 0;
  }

 private:
  double run_worker(unsigned index) {
    pin_to_nth_core(index);
    rte_thread_register();
    Core& core = cores_[index];
    core.busy = {};
    core.frames = 0;
    uint64_t done = 0;
    if (work_ == Work::requests) {
      const CrowdSettings crowd{{kName, "/", {'o', 'k'}, UINT32_MAX, 8}, 16, 16};
      const Responses responses = run(crowd, route_of(index), core, kRound).responses;
      done = responses.wrong == 0 ? responses.right : 0;
    } else if (run(*floods_[index], core, kRound, 0).right > 0) {
      done = core.frames;
    }
    rte_thread_unregister();
    return static_cast<double>(done) / std::chrono::duration<double>(core.busy).count();
  }

  static void pin_to_nth_core(unsigned n) {
    cpu_set_t allowed{}, only{};
    sched_getaffinity(0, sizeof allowed, &allowed);
    for (unsigned core = 0; core < CPU_SETSIZE; ++core) {
      if (CPU_ISSET(core, &allowed) && n-- == 0) CPU_SET(core, &only);
    }
    sched_setaffinity(0, sizeof only, &only);
  }

  const Work work_;
  const dataplane::Settings device_;
  edge::Services services_{device_};
  std::vector<dataplane::Inbox> inboxes_;
  std::deque<Core> cores_;
  std::vector<std::unique_ptr<Flood>> floods_;
};

// The time of an iteration is that for one datagram or request.
void workers(benchmark::State& state, Work work) {
  nic();
  for (auto _ : state) {
    const double rate = Machine(work, state.range(0)).rate();
    if (rate == 0) return state.SkipWithError("a worker gave wrong answers, or none");
    state.SetIterationTime(1 / rate);
  }
}

BENCHMARK_CAPTURE(workers, retry, Work::retry)->DenseRange(1, 2)->Iterations(1)->UseManualTime();
BENCHMARK_CAPTURE(workers, nat, Work::nat)->DenseRange(1, 2)->Iterations(1)->UseManualTime();
BENCHMARK_CAPTURE(workers, requests, Work::requests)
    ->DenseRange(1, 2)
    ->Iterations(1)
    ->UseManualTime();

}  // namespace
}  // namespace quicedge::bench

BENCHMARK_MAIN();
