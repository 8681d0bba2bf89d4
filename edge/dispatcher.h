#pragma once

#include "dataplane/service.h"
#include "edge/overload.h"
#include "edge/saved_state.h"
#include "edge/settings.h"
#include "edge/waiting_room.h"
#include "engine/quic/engine.h"
#include "http/h3/server.h"
#include "negotiation/listener.h"
#include "passthrough/passthrough.h"
#include "proxy/proxy.h"

namespace quicedge::edge {

class TcpFront;

// One worker's dispatcher. It gives each datagram to a connection, to passthrough or to the
// listener, and tells the dataplane by a Disposition what is to become of its frame.
class Dispatcher final : public dataplane::Service {
 public:
  Dispatcher(const dataplane::WorkerContext& worker, proxy::ProxyServices& services,
             std::shared_ptr<const Settings> settings);
  ~Dispatcher() override;

  void receive(std::span<dataplane::Arrival> burst, const base::Now& now) override;
  bool takes_other_ports() const override { return passthrough_.in_use(); }
  const wire::PrefixSet* tunnel_senders() const override { return passthrough_.tunnel_senders(); }
  bool on_link_frame(wire::Bytes frame) override;
  bool on_other_protocol(wire::Bytes frame) override;
  void on_message(const dataplane::Message& message) override;
  bool is_urgent() const override;
  void set_behind(bool behind) override;
  bool poll(const base::Now& now) override;
  base::Instant next_deadline() const override;
  int wake_descriptor() const override { return proxy_.wake_descriptor(); }
  uint64_t socket_events() const override { return proxy_.socket_events(); }
  void report(base::MetricSink& sink) const override;

  // See WaitingRoom::reserve().
  void prepare_for_floods() { waiting_.reserve(); }
  // Open connections keep the transport limits that they began with; all else applies at once.
  // If memory runs out meanwhile, it drops all datagrams until a later poll() has completed it.
  void reconfigure(std::shared_ptr<const Settings> settings);
  // Refuses new connections, and ends the others as their requests end.
  void drain();
  // A null queue ends the trace.
  void trace_to(wire::Tracer::Queue queue, wire::TraceFilter filter);

  // For an upgrade, in dispatcher_upgrade.cc.
  const crypto::IdIssuer& ids() const { return ids_; }
  void save(SavedState& out) const;
  void restore(const SavedState& saved,
               std::span<const std::shared_ptr<passthrough::Destination>> destinations,
               const std::shared_ptr<passthrough::InheritedFlows>& inherited, const base::Now& now);
  // The new process serves all else; the open connections end as their requests end.
  void retire();

  // Connections that have not begun to close, and flows that have not gone quiet. From any thread.
  uint64_t open_connections() const {
    return context_.stats.open_connections.value() + passthrough_.busy_flows();
  }

 private:
  using Arrival = dataplane::Arrival;
  using Disposition = dataplane::Disposition;

  void apply_settings();
  void follow_routes();
  bool share_mtu_report(const dataplane::IcmpError& error);
  // These leave a datagram unrouted only if passthrough may yet find its server.
  Disposition dispatch(Arrival& arrival);
  Disposition on_short_header(Arrival& arrival);
  Disposition on_long_header(Arrival& arrival);
  Disposition on_icmp_error(const Arrival& arrival);
  Disposition not_ours(const Arrival& arrival, wire::Drop reason);
  std::optional<Disposition> to_old_process(const crypto::IdIssuer::Owner& owner) const;
  bool answers_retry(const Arrival& arrival);
  void capture(std::span<const Arrival> burst);
  Disposition reset(Arrival& arrival, wire::Bytes id);
  Disposition listen_or_queue(Arrival& arrival);
  // Returns the size of the reply, which it writes over the payload.
  size_t listen(const wire::Datagram& datagram, wire::MutableBytes payload);
  bool must_wait(const Arrival& arrival);
  bool serve_waiting();
  size_t handshakes_this_turn();
  bool should_steer(const Arrival& arrival, const crypto::IdIssuer::Owner& owner) const;
  std::optional<negotiation::Refusal> admit(std::unique_ptr<negotiation::FirstFlight>& flight);
  std::optional<negotiation::Refusal> check_name(const negotiation::FirstFlight& flight);
  void retry_backlog();
  void observe_load();

  std::shared_ptr<const Settings> settings_;
  dataplane::WorkerChannel& channel_;
  wire::DropCounters& drops_;
  wire::Tracer& tracer_;
  const dataplane::OldProcessLinks& old_processes_;
  bool draining_ = false;
  bool retired_ = false;
  bool half_configured_ = false;
  bool ever_terminated_ = false;
  bool only_passes_through_ = false;  // so no short header can be for this instance or a peer

  base::TimerQueue timers_;
  crypto::IdIssuer ids_;
  negotiation::Admission admission_;
  negotiation::Listener listener_;
  proxy::Proxy proxy_;
  http::Http3Server http3_;
  engine::Context context_;
  engine::Engine engine_;
  passthrough::Passthrough passthrough_;
  std::unique_ptr<TcpFront> tcp_;  // null unless some listener has TCP

  WaitingRoom waiting_;
  OverloadPolicy overload_;

  base::RateLimit reset_rate_, mtu_report_rate_;
  base::Counter resets_, queued_, mtu_reports_, proxied_;
};

}  // namespace quicedge::edge
