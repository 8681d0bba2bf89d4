#include "balancer/health.h"

namespace quicedge::balancer {

void Health::record_check(const std::optional<CheckFailure>& failure, const HealthCheck& check) {
  const unsigned needed = !checked_ ? 1 : failure ? check.fall : check.rise;
  checked_ = true;
  contrary_ = !failure == passes_checks() ? 0 : contrary_ + 1;
  if (contrary_ < needed) return;
  if (failure) {
    check_text_ = failure->text;
    check_status_ = failure->status;
  } else {
    set_ejected_until(base::Instant::min());
  }
  flip();
}

void Health::forget_checks() {
  if (!passes_checks()) flip();
  checked_ = false;
}

void Health::restore(const Saved& saved) {
  checked_ = true;
  drained_ = saved.drained;
  ejected_until_ = saved.ejected_until;
  if (saved.passes_checks) return;
  check_text_ = "it was down before the upgrade";
  flip();
}

void Health::flip() {
  contrary_ = 0;
  changes_.store(changes() + 1, std::memory_order_release);
}

}  // namespace quicedge::balancer
