#include "balancer/health.h"

namespace quicedge::balancer {

void Health::record_check(const std::optional<CheckFailure>& failure, const HealthCheck& check,
                          base::Duration took) {
  if (failure) {
    check_text_ = failure->text;
    check_status_ = failure->status;
    ++failed_checks_;
  }
  last_check_took_ = took;
  last_result_ = failure ? Result::failed : Result::passed;

  const unsigned needed = !checked_ ? 1 : failure ? check.fall : check.rise;
  checked_ = true;
  contrary_ = !failure == passes_checks() ? 0 : contrary_ + 1;
  if (contrary_ < needed) return;
  if (!failure) ejected_until_ = base::Instant::min();
  flip();
}

std::optional<Health::Check> Health::last_check() const {
  const Result result = last_result_;
  if (result == Result::none) return std::nullopt;
  return Check{result == Result::failed ? std::optional(last_check_failure()) : std::nullopt,
               last_check_took_};
}

void Health::forget_checks() {
  if (!passes_checks()) flip();
  checked_ = false;
  last_result_ = Result::none;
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
  note_change();
  changes_.store(changes() + 1, std::memory_order_release);
}

}  // namespace quicedge::balancer
