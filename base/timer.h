#pragma once

#include <boost/intrusive/set.hpp>
#include <functional>

#include "base/instant.h"

namespace quicedge::base {

class TimerQueue;

// A deadline with an action. Destroying it cancels it; its action may destroy it.
class Timer : public boost::intrusive::set_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  Timer(TimerQueue& queue, std::function<void()> action)
      : queue_(queue), action_(std::move(action)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  void set(Instant deadline);
  void cancel() { set(kNever); }
  bool is_set() const { return deadline_ != kNever; }

 private:
  friend TimerQueue;

  TimerQueue& queue_;
  std::function<void()> action_;
  Instant deadline_ = kNever;
  // The sort key in the queue, never later than the deadline. Most deadlines only move later, so
  // the timer is not requeued until this time comes.
  Instant queued_for_ = kNever;
};

// One worker's timers, and its cached current time.
class TimerQueue {
 public:
  TimerQueue() = default;
  explicit TimerQueue(const Now& now) : now_(now) {}

  const Now& now() const { return now_; }
  void set_now(const Now& now) { now_ = now; }

  // Runs the actions that are due, and returns whether there were any. A deadline that an action
  // sets for the present or the past waits for the next call.
  bool run_due();
  // No action is due before this.
  Instant next_deadline() const;

 private:
  friend Timer;
  struct Earlier {
    bool operator()(const Timer& a, const Timer& b) const { return a.queued_for_ < b.queued_for_; }
  };

  Now now_;
  bool running_ = false;
  boost::intrusive::multiset<Timer, boost::intrusive::compare<Earlier>,
                             boost::intrusive::constant_time_size<false>>
      timers_;
};

}  // namespace quicedge::base
