#include "base/timer.h"

namespace quicedge::engine {

void Timer::set(wire::Instant deadline) {
  deadline_ = deadline;
  if (is_linked() && deadline >= queued_for_) return;
  unlink();
  if (deadline == wire::kNever) return;
  queued_for_ =
      queue_.running_ ? std::max(deadline, queue_.now_.steady + wire::Duration{1}) : deadline;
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
    timer.deadline_ = wire::kNever;
    const auto action = timer.action_;  // a copy, since it may destroy the timer
    action();
    ran = true;
  }
  running_ = false;
  return ran;
}

wire::Instant TimerQueue::next_deadline() const {
  return timers_.empty() ? wire::kNever : timers_.begin()->queued_for_;
}

}  // namespace quicedge::engine
