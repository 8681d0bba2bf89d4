// Real dispatchers with passthrough, in memory, for tests and benchmarks.
#pragma once

#include <deque>
#include <map>

#include "dataplane/frame/discovery.h"
#include "dataplane/frame/parser.h"
#include "edge/dispatcher.h"
#include "edge/services.h"
#include "tests/support/flights.h"

namespace quicedge::testing {

inline wire::Endpoint server_at(unsigned n) {
  return *wire::Endpoint::parse("192.0.2." + std::to_string(100 + n) + ":443");
}

inline wire::Path client_at(uint32_t n) {
  wire::Path path = path_from();
  path.remote = {wire::IpAddress::from(integer(0x0a000000 + n / 1000, 4)),
                 static_cast<uint16_t>(20'000 + n % 1000)};
  return path;
}

inline balancer::PoolSettings pool_of(unsigned servers, balancer::Forward forward = {}) {
  balancer::PoolSettings pool{
      .name = "pool", .protocol = balancer::Protocol::quic, .quic = {forward}};
  for (unsigned n = 0; n < servers; ++n) pool.servers.push_back({{.endpoint = server_at(n)}});
  return pool;
}

class Front : public wire::DatagramSink {
 public:
  static constexpr wire::MacAddress kMac = {2, 0, 0, 0, 0, 0x10};

  struct Sent {
    wire::Path path;
    Buffer payload;
  };

  Front(unsigned workers, const balancer::PoolSettings& pool,
        const negotiation::AdmissionSettings& bounds = {})
      : services_({.workers = workers,
                   .listeners = {path_from().local},
                   .source_addresses = sources_for(pool)}),
        inboxes_(workers) {
    const auto settings = make_settings(pool, bounds);
    for (unsigned i = 0; i < workers; ++i) {
      const auto keep = [this](Bytes frame) {
        if (frame[13] == 0x06) arp_requests_.push_back(wire::to_buffer(frame));
      };
      dispatchers.emplace_back(
          dataplane::WorkerContext{channels_.emplace_back(inboxes_, i), *this, drops, tracer,
                                   old_processes, kMac, keep, now},
          services_.proxy(), settings);
    }
    pass({});
  }

  void reconfigure(const balancer::PoolSettings& pool) {
    const auto settings = make_settings(pool, {});
    for (edge::Dispatcher& dispatcher : dispatchers) dispatcher.reconfigure(settings);
    pass({});
  }

  // Every server answers ARP, on the last queue.
  void pass(base::Duration time) {
    now.steady += time;
    for (unsigned i = 0; i < dispatchers.size(); ++i) {
      read_messages(i);
      dispatchers[i].poll(now);
      channels_[i].flush();
    }
    for (const Buffer& request : std::exchange(arp_requests_, {})) {
      const auto server = wire::IpAddress::from(Bytes(request).last(4));
      const wire::MacAddress mac = {2, 0, 0, 0, 0, server.octets.back()};
      dispatchers.back().on_link_frame(
          dataplane::write_solicitation(mac, server, path_from().local.address));
    }
  }

  // What leaves when this arrives on that queue.
  std::vector<Sent> deliver(const wire::Path& path, Buffer payload, unsigned queue = 0) {
    using enum dataplane::QuicClass;
    using Action = dataplane::Disposition::Action;
    dataplane::Arrival arrival{.path = path, .payload = payload};
    arrival.kind = path.local != path_from().local    ? other_port
                   : wire::is_long_header(payload[0]) ? long_header
                                                      : short_header;
    dataplane::Disposition result = dataplane::Disposition::steer(queue % dispatchers.size());
    for (; result.action == Action::steer; arrival.steered = true) {
      arrival.steer_tag = result.steer_tag;
      arrival.disposition = {};
      read_messages(result.value);
      dispatchers[result.value].receive({&arrival, 1}, now);
      result = arrival.disposition;
    }
    if (result.action == Action::redirect) std::swap(arrival.path.local, arrival.path.remote);
    if (result.action == Action::reply) payload.resize(result.value);
    if (result.action != Action::consumed) sent_.push_back({arrival.path, payload});
    return std::exchange(sent_, {});
  }

  // The sum of the samples that have this label value, if one is given.
  double metric(std::string_view name, std::string_view label = {}) const {
    struct : base::MetricSink {
      void counter(std::string_view of, std::string_view, Labels labels, double value) override {
        sums[{std::string(of), ""}] += value;
        for (const auto& each : labels) sums[{std::string(of), std::string(each.value)}] += value;
      }
      void gauge(std::string_view of, std::string_view help, Labels labels, double value) override {
        counter(of, help, labels, value);
      }
      void histogram(std::string_view, std::string_view, Labels, const base::Histogram&) override {}
      std::map<std::pair<std::string, std::string>, double> sums;
    } sink;
    services_.report(sink);
    for (const edge::Dispatcher& dispatcher : dispatchers) dispatcher.report(sink);
    return sink.sums.at({std::string(name), std::string(label)});
  }

  wire::MutableBytes reserve() override { return space_; }
  void send(const wire::Path& path, wire::Ecn, size_t size) override {
    sent_.push_back({path, wire::to_buffer(Bytes(space_).first(size))});
  }
  size_t max_payload(const wire::IpAddress&) const override { return space_.size(); }

  const crypto::ClusterSecrets secrets{*crypto::ClusterSecret::parse(std::string(64, '1'))};
  base::Now now{std::chrono::steady_clock::now(), std::chrono::system_clock::now()};
  wire::DropCounters drops;
  wire::Tracer tracer;
  dataplane::OldProcessLinks old_processes{0, 1};

 private:
  static std::vector<wire::IpAddress> sources_for(const balancer::PoolSettings& pool) {
    if (!is_tunnel(pool.quic.forward)) return {};
    return {*wire::IpAddress::parse("192.0.2.11")};
  }

  std::shared_ptr<edge::Settings> make_settings(const balancer::PoolSettings& pool,
                                                const negotiation::AdmissionSettings& bounds) {
    auto settings = std::make_shared<edge::Settings>();
    settings->admission = bounds;
    settings->engine = std::make_shared<engine::Settings>(engine::Settings{.secrets = secrets});
    const balancer::Route route{.alpn = {}, .pool = 0, .passthrough = true};
    services_.configure({{route}, {pool}}, std::nullopt, *settings);
    return settings;
  }

  void read_messages(unsigned worker) {
    for (dataplane::Inbox::Item item{}; inboxes_[worker].take({&item, 1}) > 0;) {
      dispatchers[worker].on_message(item.message);
    }
  }

  edge::Services services_;
  std::vector<dataplane::Inbox> inboxes_;
  std::deque<dataplane::WorkerChannel> channels_;
  std::array<uint8_t, 1452> space_{};
  std::vector<Sent> sent_;
  std::vector<Buffer> arp_requests_;

 public:
  std::deque<edge::Dispatcher> dispatchers;  // last, since they use the rest to the end
};

// One connection through a Front, whose server calls itself `id`.
struct Passage {
  wire::Path client;
  Buffer id;
  unsigned queue = 0;
  wire::Path server;  // as the front sends to it

  Buffer short_packet() const { return Buffer{0x40} + id + Buffer(30, 0xaa); }

  // Says whether the flight was passed on.
  bool begin(Front& front) {
    static const Buffer initial = Sender{}.flight(Hello{}.bytes()).front();
    const auto sent = front.deliver(client, initial, queue);
    if (sent.size() != 1 || sent[0].payload != initial) return false;
    server = sent[0].path;
    return true;
  }

  // With NAT.
  bool establish(Front& front) {
    const Buffer answer = hex("e000000001025c1d") + prefixed(1, id) + Buffer(30, 0xbb);
    return begin(front) && front.deliver(server, answer, queue + 1).size() == 1 &&
           front.deliver(client, short_packet(), queue).size() == 1;
  }
};

inline Passage passage(uint32_t n) {
  return {client_at(n), integer((n + 1) * 0x9e3779b97f4a7c15, 8), n};
}

}  // namespace quicedge::testing
