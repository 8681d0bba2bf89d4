#pragma once

#include "base/timer.h"
#include "crypto/random.h"
#include "engine/quic/client.h"
#include "passthrough/flows.h"

namespace quicedge::passthrough {

// Checks one server, again and again, from the first worker. So it goes the way that flows go, and
// needs nothing of the host's own stack, which may have no address on the link.
class QuicHealthCheck {
 public:
  QuicHealthCheck(base::TimerQueue& timers, wire::DatagramSink& sink, Target target,
                  const wire::IpAddress& source, balancer::QuicCheck check, wire::Version version,
                  base::Duration delay);

  void receive(wire::Bytes datagram);

 private:
  void on_timer();
  void begin();
  void ask_for_versions();
  void advance_handshake();
  void end(bool passed);
  void skip();
  void await_next();
  base::Instant now() const { return timers_.now().steady; }

  base::TimerQueue& timers_;
  wire::DatagramSink& sink_;
  const Target target_;
  const balancer::QuicCheck check_;
  const wire::Version version_;
  wire::Path path_;
  base::Timer timer_{timers_, [this] { on_timer(); }};

  // Of the check that is under way.
  std::optional<base::Instant> began_;
  std::array<uint8_t, 8> id_{};
  std::optional<engine::Client> client_;
};

}  // namespace quicedge::passthrough
