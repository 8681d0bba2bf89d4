#include "base/poller.h"

#include <sys/epoll.h>

#include <array>
#include <system_error>

namespace quicedge::base {

Poller::Poller(TimerQueue& timers)
    : timers_(timers),
      epoll_(epoll_create1(EPOLL_CLOEXEC)),
      reminder_(timers, [this] { run_tasks(); }) {
  if (!epoll_) throw std::system_error(errno, std::generic_category(), "epoll_create1");
}

bool Poller::watch(int socket, Readiness& readiness) {
  epoll_event event{.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET,
                    .data = {.ptr = &readiness}};
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, socket, &event) != 0) return false;
  ++watched_;
  return true;
}

void Poller::forget(int socket) {
  // close() is not enough: events keep coming while another process holds a reference to the
  // socket, even if only by reading our entry in /proc.
  epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, socket, nullptr);
  --watched_;
}

void Poller::schedule(Task& task) {
  if (task.is_linked()) return;
  if (scheduled_.empty()) reminder_.set(timers_.now().steady);
  scheduled_.push_back(task);
}

void Poller::schedule_soon(Task& task) {
  if (!is_running_) return schedule(task);
  if (!task.is_linked()) running_.push_back(task);
}

bool Poller::collect() {
  std::array<epoll_event, 128> events;
  const int count = epoll_wait(epoll_.get(), events.data(), events.size(), 0);
  const bool more = count == std::ssize(events) && full_batches_ < watched_ / events.size();
  full_batches_ = more ? full_batches_ + 1 : 0;
  for (int i = 0; i < count; ++i) {
    const uint32_t flags = events[i].events;
    Readiness& readiness = *static_cast<Readiness*>(events[i].data.ptr);
    if (flags & EPOLLERR) readiness.failed = true;
    if (flags & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) readiness.hung_up = true;
    if (flags & (EPOLLIN | EPOLLRDHUP | EPOLLHUP | EPOLLERR)) readiness.readable = true;
    if (flags & (EPOLLOUT | EPOLLHUP | EPOLLERR)) readiness.writable = true;
    schedule(*readiness.task);
    ++events_;
  }
  return count > 0;
}

bool Poller::run_tasks() {
  if (scheduled_.empty()) return false;
  reminder_.cancel();
  running_.splice(running_.end(), scheduled_);
  is_running_ = true;
  while (!running_.empty()) {
    Task& task = running_.front();
    running_.pop_front();
    task.run();
  }
  is_running_ = false;
  return true;
}

}  // namespace quicedge::base
