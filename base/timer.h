#pragma once

#include <boost/intrusive/set.hpp>
#include <functional>

#include "base/instant.h"

namespace quicedge::engine {

class TimerQueue;

// A deadline with an action. Destroying it cancels it; its action may destroy it.
class Timer : public boost::intrusive::set_base_hook<
                  boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  Timer(TimerQueue& queue, std::function<void()> action)
      : queue_(queue), action_(std::move(action)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;

  void set(wire::Instant deadline);
  void cancel() { set(wire::kNever); }

 private:
  friend TimerQueue;

  TimerQueue& queue_;
  std::function<void()> action_;
  wire::Instant deadline_ = wire::kNever;
  // Its place in the queue, never after the deadline. Most deadlines only move later, and that
  // costs nothing until this time comes.
  wire::Instant queued_for_ = wire::kNever;
};

// One worker's timers, and its idea of the present.
class TimerQueue {
 public:
  const wire::Now& now() const { return now_; }
  void set_now(const wire::Now& now) { now_ = now; }

  // Runs the actions that are due, and says whether there were any. A deadline that an action
  // sets for the present or the past waits for the next call.
  bool run_due();
  // No action is due before this.
  wire::Instant next_deadline() const;

 private:
  friend Timer;
  struct Earlier {
    bool operator()(const Timer& a, const Timer& b) const { return a.queued_for_ < b.queued_for_; }
  };

  wire::Now now_;
  bool running_ = false;
  boost::intrusive::multiset<Timer, boost::intrusive::compare<Earlier>,
                             boost::intrusive::constant_time_size<false>>
      timers_;
};

}  // namespace quicedge::engine
