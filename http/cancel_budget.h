#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::http {

// Slows down a client that opens requests only to cancel them (RFC 9114 §10.5). After a burst, it
// gets the streams of its cancelled requests back at a fixed rate.
class CancelBudget {
 public:
  // A rate of zero means no limit.
  CancelBudget(size_t per_second, size_t burst)
      : interval_(per_second == 0 ? 0 : std::nano::den / per_second), burst_(burst * interval_) {}

  // Counts a cancellation. Returns whether its stream is withheld.
  bool withholds(base::Instant now) {
    paid_at_ = std::max(paid_at_, now) + interval_;
    if (withheld_ == 0 && paid_at_ <= now + burst_) return false;
    ++withheld_;
    return true;
  }

  // When the next stream is due.
  base::Instant deadline() const {
    return withheld_ == 0 ? base::kNever : paid_at_ - burst_ - (withheld_ - 1) * interval_;
  }
  // Returns whether one was due, which is then no longer withheld.
  bool releases(base::Instant now) {
    if (deadline() > now) return false;
    --withheld_;
    return true;
  }

 private:
  const base::Duration interval_;
  const base::Duration burst_;
  base::Instant paid_at_;  // when the cancellations so far would have ended, one each interval
  int64_t withheld_ = 0;
};

}  // namespace quicedge::http
