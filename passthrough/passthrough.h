#pragma once

#include "balancer/health_scheduler.h"
#include "negotiation/first_flight.h"
#include "negotiation/refusal.h"
#include "passthrough/forwarder.h"

namespace quicedge::passthrough {

// One worker's passthrough: it finds the server of each datagram, in the order of QUIC-LB §4.2.
//
// A flow remembers the connection IDs that led to it, so nearly every datagram is routed by one
// lookup, in route_known_flows(). Only the rest go through the full order.
class Passthrough {
 public:
  using Arrival = dataplane::Arrival;
  using Disposition = dataplane::Disposition;

  // Call configure() before anything else.
  Passthrough(const dataplane::WorkerContext& worker, base::TimerQueue& timers,
              base::Poller& poller, Link link);

  // Flows stay, even those of servers that were removed.
  void configure(std::shared_ptr<const PassthroughSnapshot> snapshot,
                 const negotiation::VersionSets& versions,
                 const negotiation::AdmissionSettings& limits);
  bool in_use() const { return ever_had_pools_ && !retired_; }
  bool has_flows() const { return flows_.table().size() > 0; }
  bool has_peers() const { return !peers_.empty(); }
  const wire::PrefixSet* tunnel_senders() const {
    return snapshot_->tunnel_senders ? &*snapshot_->tunnel_senders : nullptr;
  }
  size_t unanswered_flows() const { return flows_.table().unanswered(); }

  // The stages of a burst, in order.

  // Routes servers' replies, and the short headers of known flows. Leaves the rest unrouted.
  void route_known_flows(std::span<Arrival> burst);
  // Routes a long header if it continues a flow's handshake.
  Disposition continue_handshake(Arrival& arrival, const wire::Invariants& header);
  // Forwards a complete first flight to a server of its route's pool, or says why not.
  std::optional<negotiation::Refusal> accept(const negotiation::FirstFlight& flight);
  // Routes or drops each arrival that is still unrouted. None of those may start a connection.
  void route_by_connection_id(std::span<Arrival> burst);
  // Unrouted unless that instance is a peer, and no other has forwarded the datagram already.
  Disposition route_to_peer(Arrival& arrival, uint32_t server_id);
  // Passes the error on to the server whose datagram it is about.
  Disposition route_icmp_error(const Arrival& arrival, const dataplane::IcmpError& error);

  bool on_link_frame(wire::Bytes frame) {
    return neighbours_.on_link_frame(frame, timers_.now().steady);
  }
  void on_message(const dataplane::Message& message);
  void poll();
  base::Instant next_deadline() const;

  // For an upgrade. The flows' listeners and sources must be in the new process's Link.
  void save(SavedFlows& out) const;
  void restore(const SavedFlows& saved, std::span<const std::shared_ptr<Destination>> destinations,
               const std::shared_ptr<InheritedFlows>& inherited);
  // In the old process: the flows and the health checks are now the new one's.
  void retire();

  // The number of flows, or zero if none has carried a datagram lately. From any thread.
  uint64_t busy_flows() const { return busy_flows_.value(); }
  void report(base::MetricSink& sink) const;

 private:
  using KnownId = IdTable::Found;
  struct Peer {
    Tunnel tunnel;
    const Neighbours::Mac* mac;
  };

  void start_health_checks();
  std::unique_ptr<balancer::Probe> make_probe(balancer::HealthScheduler::Check& check);
  bool deliver_to_probe(const Arrival& arrival);
  void update_reachability();
  void reply_via_gateway(std::span<Arrival> burst) const;

  Disposition route_short_header(Arrival& arrival, uint32_t hash);
  Disposition route_reply(Arrival& arrival, uint32_t hash);
  void note_reply(FlowNumber number, Flow& flow, wire::Bytes payload);
  void read_socket(FlowNumber number);
  Disposition to_server(Arrival& arrival, FlowNumber number, bool by_id);

  // In id_routing.cc.
  Disposition open_by_server_id(Arrival& arrival, const balancer::IdRouter::Found& found);
  Disposition route_by_directory(Arrival& arrival);
  Disposition continue_lookup(Arrival& arrival);
  Disposition finish_lookup(Arrival& arrival, const std::optional<KnownId>& known);
  Disposition route_by_address(Arrival& arrival, const Flows::Siblings& siblings);
  std::pair<Disposition, FlowNumber> route_to(Arrival& arrival, uint32_t server);
  bool may_take_new_id(FlowNumber flow);
  // In icmp_routing.cc.
  Disposition relay_without_flow(const dataplane::IcmpError& error);

  bool is_usable(const PassthroughSnapshot::Pool& pool, size_t index) const;
  std::optional<uint32_t> hash_to_server(const wire::Path& client,
                                         const PassthroughSnapshot::Pool& pool) const;
  std::optional<uint32_t> choose_server(const negotiation::FirstFlight& flight,
                                        const PassthroughSnapshot::Pool& pool) const;
  // It needs no key, since it only tells apart the handshakes of one client address and port.
  static uint32_t hash_of(wire::Bytes id) {
    return static_cast<uint32_t>(balancer::stable_hash(id));
  }

  const Link link_;
  std::shared_ptr<const PassthroughSnapshot> snapshot_;
  wire::VersionList acceptable_;
  base::TimerQueue& timers_;
  base::Poller& poller_;
  wire::DatagramSink& sink_;
  wire::DropCounters& drops_;
  const wire::Tracer& tracer_;
  const unsigned self_;
  const unsigned workers_;
  bool ever_had_pools_ = false;
  bool retired_ = false;
  Tick now_;

  Directory directory_;
  Neighbours neighbours_;
  Flows flows_;
  Forwarder forwarder_;
  balancer::HealthScheduler checks_;                  // on the first worker alone
  std::array<const Neighbours::Mac*, 2> gateways_{};  // for replies over IPv6 and IPv4
  boost::unordered_flat_map<uint32_t, Peer> peers_;   // by server ID
  boost::unordered_flat_map<const balancer::Server*, std::shared_ptr<const Destination>> checked_;
  std::array<base::RateLimit, 2> icmp_rates_;  // for all others, and for "too big"

  uint64_t forwarded_before_ = 0;
  base::Instant last_forwarded_;
  base::Counter busy_flows_, routed_by_id_, moved_, no_server_;
};

}  // namespace quicedge::passthrough
