#include "base/log_file.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include <climits>
#include <cstring>

#include <boost/lockfree/spsc_queue.hpp>
#include "base/log.h"
#include "base/service_thread.h"

namespace quicedge::base {
namespace {

using namespace std::chrono_literals;

Descriptor open_to_append(const std::string& path) {
  // Non-blocking, so that a pipe without a reader holds up neither a reload nor the exit.
  constexpr int kFlags = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK | O_NOCTTY;
  return Descriptor(path == "-" ? fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 0)
                                : open(path.c_str(), kFlags, 0640));
}

bool is_same_file(const Descriptor& a, const Descriptor& b) {
  struct stat first{};
  struct stat second{};
  return fstat(a.get(), &first) == 0 && fstat(b.get(), &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

// Standard output cannot be made non-blocking, since other processes share that flag. But a pipe or
// a socket that polls as writable takes PIPE_BUF bytes without blocking.
ssize_t write_without_blocking(const Descriptor& file, std::string_view text) {
  struct stat status{};
  if ((fcntl(file.get(), F_GETFL) & O_NONBLOCK) == 0 && fstat(file.get(), &status) == 0 &&
      !S_ISREG(status.st_mode)) {
    pollfd room{.fd = file.get(), .events = POLLOUT};
    if (::poll(&room, 1, 0) <= 0) {
      errno = EAGAIN;
      return -1;
    }
    text = text.substr(0, PIPE_BUF);
  }
  return ::write(file.get(), text.data(), text.size());
}

}  // namespace

struct LogQueue::Ring : boost::lockfree::spsc_queue<char> {
  using spsc_queue::spsc_queue;
};

LogQueue::LogQueue() : bytes_(std::make_unique<Ring>(kCapacity)) {}
LogQueue::~LogQueue() = default;

void LogQueue::push(std::string_view line) {
  if (bytes_->write_available() < line.size()) return lose();
  bytes_->push(line.data(), line.size());
}

void LogQueue::take_all(std::string& out) {
  const size_t size = out.size();
  out.resize(size + bytes_->read_available());
  bytes_->pop(out.data() + size, out.size() - size);
}

LogFile::LogFile(std::string name, std::string key)
    : name_(std::move(name)),
      key_(std::move(key)),
      thread_(
          start_service_thread("log-file", [this](const std::stop_token& stop) { run(stop); })) {}

void LogFile::open(const std::string& path) {
  Descriptor file = path.empty() ? Descriptor() : open_to_append(path);
  if (!file && !path.empty()) {
    const std::string fault =
        fmt::format("cannot open {} {}: {}", name_, path, std::strerror(errno));
    if (path != path_) {
      throw std::runtime_error(
          fmt::format("{}; give {} a file that quicedge may write", fault, key_));
    }
    // A full disk must not stand in the way of a new certificate.
    log_warning("{}; lines still go to the file that was open", fault);
    return;
  }
  path_ = path;
  write_to(std::move(file));
}

void LogFile::write_to(Descriptor file) {
  const std::lock_guard lock(mutex_);
  next_file_ = std::move(file);
  wake_.notify_one();
}

std::shared_ptr<LogQueue> LogFile::add_queue() {
  const std::lock_guard lock(mutex_);
  return queues_.emplace_back(std::make_shared<LogQueue>());
}

uint64_t LogFile::lost_lines() const {
  const std::lock_guard lock(mutex_);
  uint64_t lost = lost_.value();
  for (const auto& queue : queues_) lost += queue->lost();
  return lost;
}

// The writer looks by the clock, so that a worker never makes a system call to wake it.
void LogFile::run(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    const auto pause = flush() ? 5ms : file_ ? 20ms : 1000ms;
    std::unique_lock lock(mutex_);
    wake_.wait_for(lock, stop, pause, [this] { return next_file_.has_value(); });
  }
  flush();
}

bool LogFile::flush() {
  std::optional<Descriptor> next;
  {
    const std::lock_guard lock(mutex_);
    for (const auto& queue : queues_) queue->take_all(batch_);
    next.swap(next_file_);
  }
  if (next && *next) {
    if (torn_ && !is_same_file(file_, *next)) {
      batch_.erase(0, batch_.find('\n') + 1);
      torn_ = false;
      lost_.add();
    }
    file_ = std::move(*next);
    next.reset();
  }
  const bool any = !batch_.empty();
  if (any && file_) write_batch();
  if (next) file_ = Descriptor();
  if (!file_) {
    batch_.clear();
    torn_ = false;
  }
  return any;
}

void LogFile::write_batch() {
  std::string_view rest = batch_;
  int error = 0;
  while (!rest.empty() && error == 0) {
    const ssize_t count = write_without_blocking(file_, rest);
    if (count > 0) {
      torn_ = rest[count - 1] != '\n';
      rest.remove_prefix(count);
      continue;
    }
    error = count < 0 ? errno : EIO;
    pollfd pipe{.fd = file_.get(), .events = POLLOUT};
    if (error == EAGAIN && ::poll(&pipe, 1, 500) > 0) error = 0;
  }

  if (error != 0 && !failing_) {
    log_warning("cannot write {}: {}; lines are being lost", name_, std::strerror(error));
  }
  if (error == 0 && failing_) log_info("{} is being written again", name_);
  failing_ = error != 0;

  // The rest of a torn line is kept, so that the file holds only whole lines once there is room.
  const size_t kept = torn_ ? rest.find('\n') + 1 : 0;
  lost_.add(std::ranges::count(rest.substr(kept), '\n'));
  batch_.erase(0, batch_.size() - rest.size());
  batch_.resize(kept);
}

}  // namespace quicedge::base
