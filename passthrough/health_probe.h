#pragma once

#include "balancer/health_scheduler.h"
#include "engine/quic/client.h"
#include "passthrough/forwarder.h"

namespace quicedge::passthrough {

// One check of a QUIC server: a request for Version Negotiation, or a whole handshake. It is
// forwarded as a client's datagrams are, so it takes the path that flows take, and needs nothing of
// the host's own stack, which may have no address on the link.
class QuicProbe final : public balancer::Probe {
 public:
  // What a worker lends to its probes.
  struct Context {
    base::TimerQueue& timers;
    base::Poller& poller;
    const Link& link;
    Neighbours& neighbours;
    Forwarder& forwarder;
  };

  // `version` is the one that a handshake uses.
  QuicProbe(balancer::HealthScheduler::Check& check, const Context& context,
            std::shared_ptr<const Destination> destination, wire::Version version);

  void receive(wire::Bytes datagram) override;

 private:
  std::optional<wire::Path> choose_path() const;
  bool open_socket();
  void read_socket();
  void on_timer();
  void send(wire::Bytes payload);
  void ask_for_versions();
  void advance_handshake();
  base::Instant now() const { return context_.timers.now().steady; }

  balancer::HealthScheduler::Check& check_;
  const Context context_;
  const std::shared_ptr<const Destination> destination_;
  const wire::Version version_;
  std::optional<wire::Path> path_;  // as if we were a client, and so are `remote`
  std::unique_ptr<LocalSocket> socket_;
  base::Timer timer_{context_.timers, [this] { on_timer(); }};
  std::array<uint8_t, 8> id_{};
  std::optional<engine::Client> client_;
};

}  // namespace quicedge::passthrough
