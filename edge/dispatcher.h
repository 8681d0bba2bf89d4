#pragma once

#include "dataplane/dataplane.h"
#include "edge/settings.h"
#include "engine/quic/engine.h"
#include "http/h3/server.h"
#include "negotiation/listener.h"
#include "passthrough/passthrough.h"
#include "proxy/proxy.h"

namespace quicedge::edge {

// What a worker does with each datagram: the lower half of the diagram in docs/architecture.md.
class Edge final : public dataplane::Service {
 public:
  Edge(const dataplane::WorkerContext& worker, proxy::ProxyServices& services,
       std::shared_ptr<const EdgeSettings> settings);

  void receive(std::span<dataplane::Arrival> burst, const base::Now& now) override;
  bool takes_other_ports() const override { return passthrough_.in_use(); }
  bool overhear(wire::Bytes frame) override { return passthrough_.overhear(frame); }
  bool poll(const base::Now& now) override;
  base::Instant next_deadline() const override;
  int wake_descriptor() const override { return proxy_.wake_descriptor(); }
  void report(base::MetricSink& sink) const override;

  // Open connections keep the transport limits that they began with; all else applies at once.
  // Without the memory for that, it takes no datagram until a later poll() has found some.
  void reconfigure(std::shared_ptr<const EdgeSettings> settings);
  // Refuses new connections, and ends the others as their requests end.
  void drain();
  // Connections that have not begun to close, and flows that have not gone quiet. From any thread.
  uint64_t open_connections() const {
    return context_.stats.open_connections.value() + passthrough_.busy_flows();
  }

 private:
  void apply_settings();
  void share_routes();
  // These two return false for a stray, which passthrough may yet know a server for.
  bool receive_short(dataplane::Arrival& arrival);
  bool receive_long(dataplane::Arrival& arrival);
  void reset(dataplane::Arrival& arrival, wire::Bytes id);
  void listen(dataplane::Arrival& arrival);
  bool steer(dataplane::Arrival& arrival, const crypto::IdIssuer::Owner& owner) const;
  std::optional<negotiation::Refusal> admit(std::unique_ptr<negotiation::FirstFlight>& flight);
  void retry_backlog();
  void observe_load();

  std::shared_ptr<const EdgeSettings> settings_;
  const unsigned workers_;
  wire::DropCounters& drops_;
  bool draining_ = false;
  bool half_configured_ = false;

  base::TimerQueue timers_;
  crypto::IdIssuer ids_;
  negotiation::Admission admission_;
  negotiation::Listener listener_;
  proxy::Proxy proxy_;
  http::Http3Server http3_;
  engine::Context context_;
  engine::Engine engine_;
  passthrough::Passthrough passthrough_;

  crypto::RandomPool random_;
  base::RateLimit reset_rate_;
  base::Counter resets_;
};

}  // namespace quicedge::edge
