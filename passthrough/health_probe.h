#pragma once

#include "balancer/health_scheduler.h"
#include "engine/quic/client.h"
#include "passthrough/neighbours.h"

namespace quicedge::passthrough {

// One check of a QUIC server: a request for Version Negotiation, or a whole handshake. It is sent
// through the dataplane, so it takes the path that flows take and needs nothing of the host's own
// stack, which may have no address on the link.
class QuicProbe final : public balancer::Probe {
 public:
  struct Route {
    wire::Endpoint source, target;
    wire::IpAddress next_hop;
  };

  // `version` is the one that a handshake uses.
  QuicProbe(balancer::HealthScheduler::Check& check, base::TimerQueue& timers,
            wire::DatagramSink& sink, Neighbours& neighbours, const Route& route,
            wire::Version version);

  void receive(wire::Bytes datagram) override;

 private:
  void on_timer();
  void ask_for_versions();
  void advance_handshake();
  base::Instant now() const { return timers_.now().steady; }

  balancer::HealthScheduler::Check& check_;
  base::TimerQueue& timers_;
  wire::DatagramSink& sink_;
  Neighbours& neighbours_;
  const wire::IpAddress next_hop_;
  const wire::Version version_;
  wire::Path path_;
  base::Timer timer_{timers_, [this] { on_timer(); }};
  std::array<uint8_t, 8> id_{};
  std::optional<engine::Client> client_;
};

}  // namespace quicedge::passthrough
