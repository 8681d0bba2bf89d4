// Whether a server should get new work.
#pragma once

#include <atomic>

#include "balancer/pool.h"

namespace quicedge::balancer {

// The verdict of active checks. One thread records, and any may read.
class CheckedHealth {
 public:
  bool up() const { return changes() % 2 == 0; }
  // How often the verdict has changed.
  uint32_t changes() const { return changes_.load(std::memory_order_relaxed); }

  // Says whether the verdict changed. A new server is taken to be up, so its first check decides
  // alone.
  bool record(bool passed, const HealthCheck& check) {
    const unsigned needed = !checked_ ? 1 : passed ? check.rise : check.fall;
    checked_ = true;
    against_ = passed == up() ? 0 : against_ + 1;
    if (against_ < needed) return false;
    flip();
    return true;
  }

  // For a server that is no longer checked.
  void forget() {
    if (!up()) flip();
    checked_ = false;
  }

 private:
  void flip() {
    against_ = 0;
    changes_.store(changes() + 1, std::memory_order_relaxed);
  }

  std::atomic<uint32_t> changes_{0};
  unsigned against_ = 0;  // results in a row that contradict the verdict
  bool checked_ = false;
};

// What one worker has learnt of a server from its own traffic.
class Ejection {
 public:
  bool ejected(base::Instant now) const { return now < until_; }
  base::Instant until() const { return until_; }

  // A server that has served its time is ejected again by one more failure.
  void record_failure(base::Instant now, const EjectionPolicy& policy) {
    if (failures_ < policy.failures) ++failures_;
    if (policy.failures > 0 && failures_ >= policy.failures) until_ = now + policy.duration;
  }
  void record_success() { *this = {}; }

 private:
  unsigned failures_ = 0;
  base::Instant until_ = base::Instant::min();
};

}  // namespace quicedge::balancer
