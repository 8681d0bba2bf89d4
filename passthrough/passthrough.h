#pragma once

#include "edge/settings.h"
#include "negotiation/first_flight.h"
#include "passthrough/forwarder.h"
#include "passthrough/health_probe.h"

namespace quicedge::passthrough {

// One worker's passthrough: which server a datagram goes to, in the order of QUIC-LB §4.2.
//
// A flow remembers the IDs that led to it, so nearly every datagram is settled by one look-up, in
// claim(). The strays that remain, once the engine has taken its own, go through the full order.
class Passthrough {
 public:
  // A bit for each arrival of a burst.
  using Mask = uint64_t;

  Passthrough(const dataplane::WorkerContext& worker, base::TimerQueue& timers,
              std::shared_ptr<const edge::EdgeSettings> settings);

  // Flows stay, even those of servers that are gone.
  void reconfigure(std::shared_ptr<const edge::EdgeSettings> settings);
  bool in_use() const { return ever_had_pools_; }

  // Takes servers' replies and the short headers of known flows. Returns what is left.
  Mask claim(std::span<dataplane::Arrival> burst);
  // Takes a long header if it continues a flow's handshake.
  bool claim_long(dataplane::Arrival& arrival, const wire::Invariants& header);
  // For packets that start no connection and that nobody here knew. Forwards or drops them all.
  void route_strays(std::span<dataplane::Arrival> burst, Mask strays);
  // Forwards a whole first flight to a server of this pool, or says why not.
  std::optional<negotiation::Refusal> accept(const negotiation::FirstFlight& flight, size_t pool);

  bool overhear(wire::Bytes frame) { return neighbours_.overhear(frame, timers_.now().steady); }
  void poll();
  base::Instant next_deadline() const;

  // The flows, while any has carried a datagram lately. From any thread.
  uint64_t busy_flows() const { return busy_flows_.value(); }
  void report(base::MetricSink& sink) const;

 private:
  using Owner = IdTable::Found;

  void start_health_checks();
  void read_mail();
  void reply_via_gateway(std::span<dataplane::Arrival> burst) const;

  bool claim_short(dataplane::Arrival& arrival, uint32_t hash);
  void claim_reply(dataplane::Arrival& arrival, uint32_t hash);
  void to_server(dataplane::Arrival& arrival, FlowNumber number, bool by_id);

  void route_by_table(dataplane::Arrival& arrival);
  void run_errand(dataplane::Arrival& arrival);
  void conclude(dataplane::Arrival& arrival, const std::optional<Owner>& owner);
  void route_by_address(dataplane::Arrival& arrival, const Flows::Siblings& siblings);
  FlowNumber route_to(dataplane::Arrival& arrival, uint32_t server);
  bool may_take_new_id(FlowNumber flow);

  std::optional<uint32_t> choose_server(const negotiation::FirstFlight& flight,
                                        const PassthroughSnapshot::Pool& pool) const;
  uint32_t hash_of(wire::Bytes id) const { return static_cast<uint32_t>(id_hash_(id)); }
  const PassthroughSnapshot& snapshot() const { return *settings_->passthrough; }

  std::shared_ptr<const edge::EdgeSettings> settings_;
  base::TimerQueue& timers_;
  wire::DatagramSink& sink_;
  wire::DropCounters& drops_;
  bool ever_had_pools_ = false;
  Tick now_;
  crypto::KeyedHash id_hash_;

  Courier courier_;
  Directory directory_{courier_};
  Neighbours neighbours_;
  Flows flows_;
  Forwarder forwarder_;
  std::multimap<wire::Endpoint, QuicHealthCheck> checks_;
  std::array<const Neighbours::Mac*, 2> gateways_{};  // for replies over IPv6 and IPv4

  uint64_t forwarded_before_ = 0;
  base::Instant last_forwarded_;
  base::Counter busy_flows_, routed_by_id_, moved_, no_server_;
};

}  // namespace quicedge::passthrough
