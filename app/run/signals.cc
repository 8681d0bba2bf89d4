#include "app/run/signals.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <array>
#include <system_error>

namespace quicedge::app {

using namespace std::chrono_literals;

Signals::Signals() {
  sigemptyset(&set_);
  for (const int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&set_, number);
  pthread_sigmask(SIG_SETMASK, &set_, nullptr);
  pending_ = base::Descriptor(signalfd(-1, &set_, SFD_CLOEXEC | SFD_NONBLOCK));
  if (!pending_) throw std::system_error(errno, std::generic_category(), "signalfd");
  // A closed log pipe, or a log file at its size limit, must not kill the process.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

int Signals::wait(base::Duration limit, std::initializer_list<int> descriptors) const {
  std::array<pollfd, 5> watched = {{{pending_.get(), POLLIN}}};
  size_t count = 1;
  for (const int descriptor : descriptors) {
    if (descriptor >= 0) watched.at(count++) = {descriptor, POLLIN};
  }
  const timespec timeout{limit / 1s, (limit % 1s).count()};
  ppoll(watched.data(), count, &timeout, nullptr);
  signalfd_siginfo signal{};
  return read(pending_.get(), &signal, sizeof signal) > 0 ? static_cast<int>(signal.ssi_signo) : 0;
}

bool Signals::stop_is_pending() {
  sigset_t pending;
  sigpending(&pending);
  return sigismember(&pending, SIGINT) == 1 || sigismember(&pending, SIGTERM) == 1;
}

}  // namespace quicedge::app
