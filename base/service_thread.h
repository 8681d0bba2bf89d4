#pragma once

#include <pthread.h>

#include <csignal>
#include <thread>

#include "base/handle.h"
#include "base/out_of_memory.h"

namespace quicedge::base {

inline void restore_signal_mask(const sigset_t* mask) {
  pthread_sigmask(SIG_SETMASK, mask, nullptr);
}

// Starts a named thread with all signals blocked: those meant for the main thread, and the SIGPIPE
// and SIGXFSZ caused by its own writes. If `body` runs out of memory, it is restarted after a
// pause.
template <typename Body>
std::jthread start_service_thread(const char* name, Body body) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  const Handle<sigset_t, restore_signal_mask> restore(&before);
  return std::jthread([name, run = std::move(body)](const std::stop_token& stop) {
    pthread_setname_np(pthread_self(), name);
    while (!had_memory_for([&] { run(stop); }) && !stop.stop_requested()) {
      std::this_thread::sleep_for(std::chrono::milliseconds(100));
    }
  });
}

}  // namespace quicedge::base
