#pragma once

#include <condition_variable>
#include <memory>
#include <optional>
#include <thread>
#include <vector>

#include "base/descriptor.h"
#include "base/metrics.h"

namespace quicedge::base {

// Whole lines, from one worker to the writer.
class LogQueue {
 public:
  static constexpr size_t kCapacity = size_t{2} << 20;

  LogQueue();
  ~LogQueue();

  // A line that does not fit is lost, and counted.
  void push(std::string_view line);
  void lose() { lost_.add(); }

  void take_all(std::string& out);
  uint64_t lost() const { return lost_.value(); }

 private:
  struct Ring;
  std::unique_ptr<Ring> bytes_;
  Counter lost_;
};

// Writes the workers' lines to one file, on a thread of its own.
class LogFile {
 public:
  // `name` is for messages, as in "the access log". `key` is the setting that has its path.
  LogFile(std::string name, std::string key);

  // Appends to this file from now on: "-" is the standard output, and "" ends logging. Throws
  // std::runtime_error if a new path cannot be opened.
  void open(const std::string& path);
  // The same for a file that is open already and does not block. An empty one ends logging.
  void write_to(Descriptor file);

  std::shared_ptr<LogQueue> add_queue();
  uint64_t lost_lines() const;

 private:
  void run(const std::stop_token& stop);
  // Says whether there was anything to write.
  bool flush();
  void write_batch();

  const std::string name_, key_;
  std::string path_;

  mutable std::mutex mutex_;
  std::condition_variable_any wake_;
  std::vector<std::shared_ptr<LogQueue>> queues_;
  std::optional<Descriptor> next_file_;

  // The thread's own.
  Descriptor file_;
  std::string batch_;
  bool torn_ = false;  // the file ends within a line, whose rest begins the batch
  bool failing_ = false;
  Counter lost_;

  std::jthread thread_;
};

}  // namespace quicedge::base
