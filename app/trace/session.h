#pragma once

#include "app/control/channel.h"
#include "app/run/instance.h"
#include "base/log_file.h"

namespace quicedge::app {

// The running process's side of `quicedge trace`: the workers' lines go into that command's pipe.
// There is one trace at a time.
class TraceSession {
 public:
  explicit TraceSession(Instance& instance) : instance_(instance) {}

  // Throws std::exception, with a sentence for the operator. It moves from `channel` unless it
  // throws.
  void start(Channel& channel, ControlMessage request);
  // Readable when poll() has work, or -1.
  int descriptor() const { return channel_ ? channel_->descriptor() : -1; }
  void poll();
  void end();

  // For any thread.
  bool is_on() const { return on_; }

 private:
  void stop_tracing();

  Instance& instance_;
  std::optional<Channel> channel_;
  std::optional<base::LogFile> pipe_;  // from the first trace on
  std::vector<wire::Tracer::Queue> queues_;
  uint64_t lost_before_ = 0;
  std::atomic<bool> on_ = false;
};

}  // namespace quicedge::app
