#pragma once

#include <boost/intrusive/list.hpp>

#include "base/descriptor.h"
#include "base/timer.h"

namespace quicedge::base {

// Work that a Poller runs when it is scheduled. It may be destroyed at any time, even inside run().
class Task : public boost::intrusive::list_base_hook<
                 boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  virtual void run() = 0;

 protected:
  ~Task() = default;
};

// A socket's last known state. Events are edge-triggered: the poller sets these flags, and the
// socket's owner clears them when a call would block.
struct Readiness {
  bool readable = false;
  bool writable = false;
  bool hung_up = false;
  bool failed = false;
  Task* task = nullptr;  // scheduled by every event
};

// One thread's sockets and the tasks that wait on them. All I/O is done in tasks, so the requests
// of a burst go out together and one that is cancelled within the burst costs no system call.
class Poller {
 public:
  explicit Poller(TimerQueue& timers);

  int descriptor() const { return epoll_.get(); }

  // `readiness` must stay at the same address until forget().
  bool watch(int socket, Readiness& readiness);
  void forget(int socket);
  size_t watched() const { return watched_; }
  uint64_t events() const { return events_; }

  void schedule(Task& task);
  // The same, except that during run_tasks() it joins the tasks of that call. It is for handing on
  // work that the running task has made, and must not form an endless cycle.
  void schedule_soon(Task& task);
  // Reads the pending epoll events, without blocking. Returns whether there were any.
  bool collect();
  // Whether that left some unread, which may have come in time to stop a timer. It is never true
  // for longer than it takes to read one event of each socket.
  bool is_behind() const { return full_batches_ > 0 && watched_ > 0; }
  // Runs the scheduled tasks, and returns whether there were any. Tasks that they schedule run in
  // the next call.
  bool run_tasks();

 private:
  using Tasks = boost::intrusive::list<Task, boost::intrusive::constant_time_size<false>>;

  TimerQueue& timers_;
  Descriptor epoll_;
  size_t watched_ = 0;
  uint64_t events_ = 0;
  size_t full_batches_ = 0;  // in a row
  Tasks scheduled_;
  Tasks running_;
  bool is_running_ = false;
  Timer reminder_;  // keeps the thread awake while tasks are scheduled
};

}  // namespace quicedge::base
