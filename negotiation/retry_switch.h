#pragma once

#include "negotiation/settings.h"

namespace quicedge::negotiation {

// What a worker has on its hands.
struct Load {
  size_t connections = 0;
  size_t half_open = 0;  // the handshake is not complete
  size_t backlog = 0;    // the handshake has not started
  size_t flights = 0;
  size_t flight_bytes = 0;
};

// Says when `retry = "auto"` demands a token. It turns on at a high mark of load, and off only
// after a quiet time: Retry itself removes the load, so load alone would turn it off in mid-flood.
class RetrySwitch {
 public:
  static constexpr std::chrono::seconds kQuietTime{5};
  static constexpr size_t kBacklogMark = 64;

  bool on() const { return on_; }
  void observe(const Load& load, const AdmissionSettings& bounds, base::Instant now);
  // observe() may change its mind at this time without any packet.
  base::Instant next_deadline() const { return on_ ? window_end_ : base::kNever; }

  void retry_sent() { ++sent_; }
  void retry_answered() { ++answered_; }

 private:
  bool on_ = false;
  base::Instant last_unrest_;
  base::Instant window_end_;
  uint64_t sent_ = 0;  // within the window
  uint64_t answered_ = 0;
};

}  // namespace quicedge::negotiation
