#pragma once

#include <pthread.h>

#include <csignal>
#include <thread>

namespace quicedge::engine {

// Starts a named thread that takes no signals: neither those meant for the main thread, nor the
// SIGPIPE and SIGXFSZ of its own writes.
template <typename Body>
std::jthread start_service_thread(const char* name, Body body) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  std::jthread thread(std::move(body));
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  pthread_setname_np(thread.native_handle(), name);
  return thread;
}

}  // namespace quicedge::engine
