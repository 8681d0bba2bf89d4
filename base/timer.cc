#include "base/timer.h"

namespace quicedge::base {

void Timer::set(Instant deadline) {
  deadline_ = deadline;
  if (is_linked() && deadline >= queued_for_) return;
  unlink();
  if (deadline == kNever) return;
  queued_for_ = queue_.running_ ? std::max(deadline, queue_.now_.steady + Duration{1}) : deadline;
  queue_.timers_.insert(*this);
}

bool TimerQueue::run_due() {
  bool ran = false;
  running_ = true;
  while (next_deadline() <= now_.steady) {
    Timer& timer = *timers_.begin();
    timer.unlink();
    if (timer.deadline_ > now_.steady) {
      timer.set(timer.deadline_);
      continue;
    }
    timer.deadline_ = kNever;
    const auto action = timer.action_;  // a copy, since it may destroy the timer
    action();
    ran = true;
  }
  running_ = false;
  return ran;
}

Instant TimerQueue::next_deadline() const {
  return timers_.empty() ? kNever : timers_.begin()->queued_for_;
}

}  // namespace quicedge::base
