#pragma once

#include "negotiation/settings.h"

namespace quicedge::negotiation {

// A worker's current load.
struct Load {
  size_t connections = 0;
  size_t half_open = 0;  // the handshake is not complete
  size_t backlog = 0;    // the handshake has not started
  size_t flights = 0;
  size_t flight_bytes = 0;
  size_t unanswered_flows = 0;
};

// Decides when `retry = "auto"` requires a token. It turns on at a load threshold, and off only
// after a quiet period: Retry packets remove the load, so going by load alone would turn it off in
// the middle of a flood.
class RetrySwitch {
 public:
  static constexpr std::chrono::seconds kQuietTime{5};
  static constexpr size_t kBacklogMark = 64;

  bool on() const { return on_; }
  void observe(const Load& load, const AdmissionSettings& bounds, base::Instant now);
  // Call observe() at this time even if no packet arrives: on() may change.
  base::Instant next_deadline() const { return on_ ? window_end_ : base::kNever; }

  void retry_sent() { ++sent_; }
  void retry_answered() { ++answered_; }

 private:
  bool on_ = false;
  base::Instant last_overload_;
  base::Instant window_end_;
  uint64_t sent_ = 0;  // within the window
  uint64_t answered_ = 0;
};

}  // namespace quicedge::negotiation
