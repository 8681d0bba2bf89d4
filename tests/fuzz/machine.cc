#include "tests/fuzz/machine.h"

#include <deque>

#include "base/log.h"
#include "dataplane/worker.h"
#include "edge/dispatcher.h"
#include "edge/services.h"
#include "tests/fuzz/target.h"
#include "tests/support/certificate.h"
#include "tests/support/ring_port.h"
#include "tests/unit/dataplane/frames.h"

namespace quicedge::fuzz {
namespace {

using namespace dataplane;

constexpr unsigned kWorkers = 2;

const Settings& device() {
  static const Settings settings{.workers = kWorkers, .listeners = test::listeners()};
  return settings;
}

// DPDK starts once in a process, so this is never destroyed.
const testing::RingPort& port() {
  static const auto* const made = new testing::RingPort(device(), kWorkers, 1023);
  return *made;
}

// Without passthrough, and then with two different sets of pools.
balancer::RoutingSettings routing(size_t variant) {
  balancer::RoutingSettings made{
      {{.respond = {200, "ok"}},
       {.path_prefix = "/long", .respond = {200, std::string(40'000, 'x')}}}};
  if (variant == 0) return made;
  made.routes.push_back({.hosts = {"nat.test"}, .alpn = {}, .pool = 0, .passthrough = true});
  made.routes.push_back({.hosts = {"dsr.test"}, .alpn = {}, .pool = 1, .passthrough = true});

  const balancer::ServerSettings one{
      {.endpoint = test::endpoint("192.0.2.100:443")}, 1, balancer::ServerId::from(Buffer{7})};
  const balancer::ServerSettings other{
      {.endpoint = test::endpoint("192.0.2.101:443")}, 1, balancer::ServerId::from(Buffer{2})};
  made.pools = {{"nat", balancer::Protocol::quic, {variant == 2 ? other : one}},
                {"dsr", balancer::Protocol::quic, {other}}};
  made.pools[0].quic = {.idle_timeout = 20s,
                        .quic_lb = {*crypto::QuicLbCodec::create(0, 1, 4, {})}};
  made.pools[1].quic = {balancer::Forward::dsr, 20s, /*shares_secret=*/true};
  if (variant == 2) made.pools[0].health_check = {.interval = 30s};
  return made;
}

// What takes too long to make for each input.
struct Parts {
  static const Parts& get() {
    static const Parts parts;
    return parts;
  }

  Parts() {
    base::set_log_level(base::LogLevel::error);
    tls.identities.add("*", make_certificate(), nullptr);
    edge::Services services(device());
    for (size_t i = 0; i < variants.size(); ++i) {
      variants[i].engine =
          std::make_shared<engine::Settings>(engine::Settings{.secrets = {Machine::secret()}});
      services.configure(routing(i), std::nullopt, variants[i]);
    }
  }

  void for_each_pool(const auto& visit) const {
    for (const edge::Settings& variant : variants) {
      for (const auto& [index, pool] : variant.passthrough->pools) visit(pool);
    }
  }

  engine::TlsSettings tls{.packets_per_key = 100};
  std::array<edge::Settings, 3> variants;
};

std::shared_ptr<const edge::Settings> make_settings(uint8_t choice) {
  const Parts& parts = Parts::get();
  auto made = std::make_shared<edge::Settings>(parts.variants[choice < 128 ? 0 : 1 + choice % 2]);
  engine::Settings engine{.tls = parts.tls, .secrets = {Machine::secret()}};
  engine.transport = {.idle_timeout = 15s,
                      .max_streams = 4,
                      .stream_window = 16384,
                      .connection_window = 32768,
                      .send_buffer = 16384,
                      .max_useless_packets = 100};
  engine.transport.congestion = static_cast<engine::TransportSettings::Congestion>(choice % 3);
  made->http.max_field_section = 1024;
  made->admission = {.max_connections = 6, .max_half_open = 64, .max_flights = 16, .max_flows = 4};
  if ((choice & 4) != 0) made->admission.retry = negotiation::AdmissionSettings::Retry::always;
  if ((choice & 8) != 0) made->admission.max_half_open = made->admission.max_unanswered_flows = 2;
  if ((choice & 16) != 0) made->versions.prefer = negotiation::VersionSets::Prefer::server;
  if ((choice & 32) != 0) made->versions = {.acceptable = {Version::v1}};
  if ((choice & 64) != 0) {
    engine.secrets.insert(engine.secrets.begin(),
                          *crypto::ClusterSecret::parse(std::string(64, '2')));
  }
  engine.fully_deployed = made->versions.fully_deployed;
  made->server_id = Machine::kServerId;
  made->engine = std::make_shared<engine::Settings>(std::move(engine));

  return made;
}

edge::Dispatcher& dispatcher_of(const Worker& worker) {
  return static_cast<edge::Dispatcher&>(*worker.service());
}

}  // namespace

struct Machine::State {
  std::function<void(Bytes)> wire;
  base::Now now{base::Instant{std::chrono::years(20)}, base::WallTime{1'800'000'000s}};
  std::array<Inbox, kWorkers> inboxes;
  balancer::PoolSet no_pools{kWorkers};
  proxy::ProxyServices services{no_pools};
  std::deque<Worker> workers;
  std::array<size_t, kWorkers> waiting{};  // frames since the last turn
};

crypto::ClusterSecret Machine::secret() {
  return *crypto::ClusterSecret::parse(std::string(64, '1'));
}

Machine::Machine(uint8_t settings, std::function<void(Bytes)> wire) {
  port();
  Parts::get().for_each_pool(
      [](const auto& pool) { pool.members->servers[0]->health.forget_checks(); });
  state_ = std::make_unique<State>(std::move(wire));
  const auto make_dispatcher = [&, made = make_settings(settings)](const WorkerContext& context) {
    return std::make_unique<edge::Dispatcher>(context, state_->services, made);
  };
  const LinkResponder responder(test::kOurMac,
                                {device().listeners[0].address, device().listeners[1].address});
  for (unsigned i = 0; i < kWorkers; ++i) {
    state_->workers
        .emplace_back(device(), port().queue(i, test::kOurMac), responder, state_->inboxes, i)
        .start(make_dispatcher, state_->now);
  }
}

Machine::~Machine() {
  pass({});
  state_.reset();
  for (unsigned i = 0; i < kWorkers; ++i) port().clear(i);
  REQUIRE(port().buffers_in_use() == 0);
}

base::Instant Machine::now() const {
  return state_->now.steady;
}

void Machine::receive(Bytes frame, unsigned queue) {
  if (state_->waiting[queue % kWorkers] == kBurst) pass({});
  ++state_->waiting[queue % kWorkers];
  REQUIRE(port().inject(queue % kWorkers, frame));
}

void Machine::pass(base::Duration time) {
  state_->waiting = {};
  base::Now& now = state_->now;
  const base::Instant end = now.steady + time;
  for (int turns_at_once = 0;; ++turns_at_once) {
    REQUIRE(turns_at_once < 1000);  // or a real worker would spin
    bool worked = false;
    base::Instant next = end;
    for (Worker& worker : state_->workers) {
      worked |= worker.turn(now);
      port().take_sent(worker.queue().index, state_->wire);
    }
    for (const Worker& worker : state_->workers)
      next = std::min(next, worker.next_deadline(now.steady));
    if (!worked && now.steady >= end) return;
    // A turn takes time too.
    const base::Duration step = std::max<base::Duration>(worked ? 0s : next - now.steady, 1us);
    if (step > 1us) turns_at_once = 0;
    now.steady += step;
    now.wall += step;
  }
}

void Machine::reload(uint8_t settings) {
  const auto made = make_settings(settings);
  for (Worker& worker : state_->workers) dispatcher_of(worker).reconfigure(made);
}

void Machine::drain() {
  for (Worker& worker : state_->workers) dispatcher_of(worker).drain();
}

bool Machine::holds_nothing() const {
  struct : base::MetricSink {
    void counter(std::string_view, std::string_view, Labels, double) override {}
    void histogram(std::string_view, std::string_view, Labels, const base::Histogram&) override {}
    void gauge(std::string_view, std::string_view, Labels, double value) override { sum += value; }
    double sum = 0;
  } gauges;
  for (const Worker& worker : state_->workers) dispatcher_of(worker).report(gauges);
  Parts::get().for_each_pool([&](const auto& pool) {
    for (const auto& counters : pool.destinations[0]->counters)
      gauges.sum += counters.flows.value();
  });
  return gauges.sum == 0;
}

}  // namespace quicedge::fuzz
