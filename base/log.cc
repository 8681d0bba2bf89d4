// The one file that includes spdlog, whose headers take seconds to compile.
#include "base/log.h"

#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <algorithm>
#include <condition_variable>
#include <thread>

#include "base/out_of_memory.h"

namespace quicedge::base {
namespace {

constexpr size_t kMaxWaitingBytes = size_t{256} << 10;
constexpr std::chrono::milliseconds kPatience{250};

// Writes to standard error on a thread of its own, since that may be a full pipe or a stalled disk.
// A caller waits for its line, so that the log is in step with events, but not once it has stalled.
class Writer {
 public:
  void write(std::string_view line) {
    std::unique_lock lock(mutex_);
    if (!has_thread_) return put(line);
    if (waiting_.size() + line.size() > kMaxWaitingBytes) return lose(1);
    waiting_ += line;
    const uint64_t number = ++queued_;
    changed_.notify_all();
    if (!stalled_) stalled_ = !changed_.wait_for(lock, kPatience, [&] { return done_ >= number; });
  }

  void start() {
    // Not a service thread: it starts before privileges are dropped, which takes a signal.
    std::thread thread([this] { run(); });
    pthread_setname_np(thread.native_handle(), "log");
    thread.detach();
    const std::lock_guard lock(mutex_);
    has_thread_ = true;
  }

  void lose(uint64_t lines) { lost_ += lines; }
  uint64_t lost() const { return lost_; }

 private:
  [[noreturn]] void run() {
    std::string batch;
    for (std::unique_lock lock(mutex_);;) {
      changed_.wait(lock, [this] { return !waiting_.empty(); });
      batch.swap(waiting_);
      const uint64_t last = queued_;
      lock.unlock();
      put(batch);
      batch.clear();
      lock.lock();
      done_ = last;
      stalled_ = stalled_ && done_ < queued_;
      changed_.notify_all();
    }
  }

  void put(std::string_view text) {
    while (!text.empty()) {
      const ssize_t count = ::write(STDERR_FILENO, text.data(), text.size());
      if (count <= 0 && errno != EINTR) return lose(std::ranges::count(text, '\n'));
      text.remove_prefix(std::max<ssize_t>(count, 0));
    }
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  std::string waiting_;
  uint64_t queued_ = 0, done_ = 0;  // lines
  bool has_thread_ = false;
  bool stalled_ = false;
  std::atomic<uint64_t> lost_ = 0;
};

// Never destroyed, so that the exit does not wait for it.
Writer& writer() {
  static auto* const instance = new Writer;
  return *instance;
}

class Sink final : public spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    writer().write({line.data(), line.size()});
  }
  void flush_() override {}
};

spdlog::level::level_enum to_spdlog(LogLevel level) {
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::err, spdlog::level::off};
  return kLevels[static_cast<size_t>(level)];
}

}  // namespace

void start_log() {
  writer().start();
  spdlog::set_default_logger(
      std::make_shared<spdlog::logger>("quicedge", std::make_shared<Sink>()));
  spdlog::set_error_handler([](const std::string&) { writer().lose(1); });
  const bool stamped_by_journal = std::getenv("JOURNAL_STREAM") != nullptr;
  spdlog::set_pattern(stamped_by_journal ? "%l: %v" : "%Y-%m-%dT%H:%M:%S.%eZ %l: %v",
                      spdlog::pattern_time_type::utc);
}

void set_log_level(LogLevel level) {
  spdlog::set_level(to_spdlog(level));
}

void write_log(LogLevel level, fmt::string_view format, fmt::format_args arguments) {
  if (!spdlog::should_log(to_spdlog(level))) return;
  had_memory_for([&] {
    const std::string line = fmt::vformat(format, arguments);
    spdlog::default_logger_raw()->log(to_spdlog(level), spdlog::string_view_t(line));
  });
}

void write_plain_line(std::string_view line) {
  had_memory_for([&] { writer().write(std::string(line) + '\n'); });
}

uint64_t lost_log_lines() {
  return writer().lost();
}

}  // namespace quicedge::base
