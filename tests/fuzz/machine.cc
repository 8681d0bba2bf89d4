#include "tests/fuzz/machine.h"

#include <rte_eth_ring.h>
#include <rte_ethdev.h>

#include <deque>

#include "base/log.h"
#include "dataplane/device/buffer_pool.h"
#include "dataplane/device/eal.h"
#include "dataplane/pipeline.h"
#include "edge/dispatcher.h"
#include "passthrough/services.h"
#include "proxy/services.h"
#include "tests/fuzz/target.h"
#include "tests/support/certificate.h"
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
struct Port {
  static Port& get() {
    static Port* const port = (start_eal(device()), new Port);
    return *port;
  }

  Port() {
    base::set_log_level(base::LogLevel::error);
    // The workers are handed their frames, so nothing reads a receive queue.
    number = rte_eth_from_rings("wire", &sent, 1, &sent, 1, 0);
    const rte_eth_conf configuration{};
    rte_eth_dev_configure(number, 1, 1, &configuration);
    rte_eth_rx_queue_setup(number, 0, 64, SOCKET_ID_ANY, nullptr, buffers.get());
    rte_eth_tx_queue_setup(number, 0, 64, SOCKET_ID_ANY, nullptr);
    REQUIRE(rte_eth_dev_start(number) == 0);
  }

  BufferPool buffers{device(), SOCKET_ID_ANY};
  rte_ring* sent = rte_ring_create("sent", 1024, SOCKET_ID_ANY, 0);
  uint16_t number = 0;
};

std::vector<balancer::QuicPool> pools(bool second) {
  const balancer::QuicServer one{test::endpoint("192.0.2.100:443"), 1,
                                 balancer::ServerId::from(Buffer{7})};
  const balancer::QuicServer other{test::endpoint("192.0.2.101:443"), 1,
                                   balancer::ServerId::from(Buffer{2})};
  balancer::QuicPool nat{.name = "nat", .servers = {second ? other : one}, .idle_timeout = 20s};
  nat.quic_lb = {*crypto::QuicLbCodec::create(0, 1, 4, {})};
  if (second) nat.health_check = {.schedule = {.interval = 30s}};
  return {nat, {"dsr", balancer::Forward::dsr, {other}, 20s, /*shares_secret=*/true}};
}

// What takes too long to make for each input.
struct Parts {
  static const Parts& get() {
    static const Parts parts;
    return parts;
  }

  Parts() {
    tls.identities.add("*", make_certificate(), nullptr);
    proxy::ProxyServices services;
    std::vector<balancer::Route> routes = {
        {.respond = {200, "ok"}},
        {.path_prefix = "/long", .respond = {200, std::string(40'000, 'x')}}};
    proxies.push_back(services.configure({routes}));
    routes.push_back({.hosts = {"nat.test"}, .alpn = {}, .pool = 0, .passthrough = true});
    routes.push_back({.hosts = {"dsr.test"}, .alpn = {}, .pool = 1, .passthrough = true});
    proxies.push_back(services.configure({routes}));

    PassthroughServices maker(device());
    passthrough = {maker.configure({}, {Machine::secret()}),
                   maker.configure(pools(false), {Machine::secret()}),
                   maker.configure(pools(true), {Machine::secret()})};
  }

  engine::TlsSettings tls{.packets_per_key = 100};
  std::vector<std::shared_ptr<const proxy::ProxySnapshot>> proxies;
  std::vector<std::shared_ptr<const PassthroughSnapshot>> passthrough;
};

std::shared_ptr<const EdgeSettings> make_settings(uint8_t choice, std::shared_ptr<Mail> mail) {
  const Parts& parts = Parts::get();
  auto made = std::make_shared<EdgeSettings>();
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

  const size_t passing = choice < 128 ? 0 : 1 + choice % 2;
  made->proxy = parts.proxies[passing != 0];
  auto passthrough = std::make_shared<PassthroughSnapshot>(*parts.passthrough[passing]);
  passthrough->mail = std::move(mail);
  made->passthrough = std::move(passthrough);
  return made;
}

// What Worker has, without its thread and its clock.
struct Core {
  Core(unsigned index, std::span<Inbox> inboxes, proxy::ProxyServices& services,
       std::shared_ptr<const EdgeSettings> settings)
      : transmitter({Port::get().number, 0, Port::get().buffers.get(), -1, test::kOurMac, 1500},
                    drops),
        pipeline({test::kOurMac, device().listeners},
                 {test::kOurMac, {device().listeners[0].address, device().listeners[1].address}},
                 inboxes, transmitter, drops),
        edge({index, kWorkers, transmitter, drops, test::kOurMac,
              [this](Bytes frame) { transmitter.send_copy(frame); }},
             services, std::move(settings)) {}

  bool turn(Inbox& inbox, const base::Now& now) {
    std::array<rte_mbuf*, kBurst> steered;
    const size_t count = inbox.take(steered);
    if (count > 0) pipeline.process({steered.data(), count}, Pipeline::Source::inbox, edge, now);
    const std::vector<rte_mbuf*> burst = std::exchange(received, {});
    if (!burst.empty()) pipeline.process(burst, Pipeline::Source::device, edge, now);
    const bool worked = edge.poll(now);
    return transmitter.flush(now.steady) || worked || count + burst.size() > 0;
  }

  wire::DropCounters drops;
  Transmitter transmitter;
  Pipeline pipeline;
  Edge edge;
  std::vector<rte_mbuf*> received;
};

}  // namespace

struct Machine::State {
  void empty_the_wire() const {
    for (void* item = nullptr; rte_ring_dequeue(Port::get().sent, &item) == 0;) {
      auto* frame = static_cast<rte_mbuf*>(item);
      REQUIRE(frame->data_off + frame->data_len <= frame->buf_len);
      wire({rte_pktmbuf_mtod(frame, uint8_t*), frame->data_len});
      rte_pktmbuf_free(frame);
    }
  }

  std::function<void(Bytes)> wire;
  // Later than the real clock, which an Edge reads once as it begins.
  base::Now now{base::Instant{std::chrono::years(20)}, base::WallTime{1'800'000'000s}};
  std::shared_ptr<Mail> mail = std::make_shared<Mail>(kWorkers);
  std::array<Inbox, kWorkers> inboxes;
  proxy::ProxyServices services;
  std::deque<Core> cores;
};

crypto::ClusterSecret Machine::secret() {
  return *crypto::ClusterSecret::parse(std::string(64, '1'));
}

Machine::Machine(uint8_t settings, std::function<void(Bytes)> wire) {
  Port::get();
  for (const auto& pool : Parts::get().passthrough.back()->pools) pool.backends[0]->health.forget();
  state_ = std::make_unique<State>(std::move(wire));
  const auto made = make_settings(settings, state_->mail);
  for (unsigned i = 0; i < kWorkers; ++i)
    state_->cores.emplace_back(i, state_->inboxes, state_->services, made);
}

Machine::~Machine() {
  pass({});
  state_.reset();
  REQUIRE(rte_mempool_in_use_count(Port::get().buffers.get()) == 0);
}

base::Instant Machine::now() const {
  return state_->now.steady;
}

void Machine::receive(Bytes frame, unsigned queue) {
  std::vector<rte_mbuf*>& received = state_->cores[queue % kWorkers].received;
  if (received.size() == kBurst) pass({});
  rte_mbuf* buffer = received.emplace_back(rte_pktmbuf_alloc(Port::get().buffers.get()));
  frame = Choices(frame).bytes(rte_pktmbuf_tailroom(buffer));
  std::ranges::copy(frame, rte_pktmbuf_append(buffer, frame.size()));
}

void Machine::pass(base::Duration time) {
  base::Now& now = state_->now;
  const base::Instant end = now.steady + time;
  for (int turns_at_once = 0;; ++turns_at_once) {
    REQUIRE(turns_at_once < 1000);  // or a real worker would spin
    bool worked = false;
    base::Instant next = end;
    for (unsigned i = 0; i < kWorkers; ++i) {
      worked |= state_->cores[i].turn(state_->inboxes[i], now);
      next = std::min(next, state_->cores[i].edge.next_deadline());
    }
    state_->empty_the_wire();
    if (!worked && now.steady >= end) return;
    // A turn takes time too.
    const base::Duration step = std::max<base::Duration>(worked ? 0s : next - now.steady, 1us);
    if (step > 1us) turns_at_once = 0;
    now.steady += step;
    now.wall += step;
  }
}

void Machine::reload(uint8_t settings) {
  const auto made = make_settings(settings, state_->mail);
  for (Core& core : state_->cores) core.edge.reconfigure(made);
}

void Machine::drain() {
  for (Core& core : state_->cores) core.edge.drain();
}

bool Machine::holds_nothing() const {
  struct : base::MetricSink {
    void counter(std::string_view, std::string_view, Labels, double) override {}
    void histogram(std::string_view, std::string_view, Labels, const base::Histogram&) override {}
    void gauge(std::string_view, std::string_view, Labels, double value) override { sum += value; }
    double sum = 0;
  } gauges;
  for (const Core& core : state_->cores) core.edge.report(gauges);
  for (const auto& snapshot : Parts::get().passthrough) {
    for (const auto& pool : snapshot->pools) {
      for (const auto& tally : pool.backends[0]->tallies) gauges.sum += tally.flows.value();
    }
  }
  return gauges.sum == 0;
}

}  // namespace quicedge::fuzz
