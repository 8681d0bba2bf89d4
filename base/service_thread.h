#pragma once

#include <pthread.h>

#include <csignal>
#include <thread>

#include "base/out_of_memory.h"

namespace quicedge::base {

// Starts a named thread with all signals blocked: those meant for the main thread, and the SIGPIPE
// and SIGXFSZ caused by its own writes. If `body` runs out of memory, it is restarted after a
// pause.
template <typename Body>
std::jthread start_service_thread(const char* name, Body body) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  std::jthread thread([run = std::move(body)](const std::stop_token& stop) {
    while (!had_memory_for([&] { run(stop); }) && !stop.stop_requested()) {
      std::this_thread::sleep_for(std::chrono::milliseconds(100));
    }
  });
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  pthread_setname_np(thread.native_handle(), name);
  return thread;
}

}  // namespace quicedge::base
