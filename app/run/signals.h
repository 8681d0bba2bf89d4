#pragma once

#include <csignal>
#include <initializer_list>
#include "base/descriptor.h"
#include "base/handle.h"
#include "base/instant.h"
#include "base/service_thread.h"

namespace quicedge::app {

// Blocks SIGHUP, SIGINT and SIGTERM in this thread and all that it starts, so that only wait()
// receives them.
class Signals {
 public:
  Signals();

  // Until a signal comes, one of up to four descriptors is readable (-1: none), or the time is
  // over. Returns the signal's number, or 0.
  int wait(base::Duration limit, std::initializer_list<int> descriptors = {}) const;

  // Whether the next wait() will return SIGINT or SIGTERM, or the one after it.
  static bool stop_is_pending();

  // Meanwhile, they end the process.
  auto unblocked(auto work) const {
    sigset_t before;
    pthread_sigmask(SIG_UNBLOCK, &set_, &before);
    const base::Handle<sigset_t, base::restore_signal_mask> restore(&before);
    return work();
  }

 private:
  sigset_t set_{};
  base::Descriptor pending_;
};

}  // namespace quicedge::app
