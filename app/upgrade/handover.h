#pragma once

#include "app/run/instance.h"

namespace quicedge::app {

// The old process's side of an upgrade, from when it has sent its legacy.
class Handover {
 public:
  enum class Outcome : uint8_t { pending, failed, taken_over };

  Handover(Channel channel, Instance& instance);

  // Readable when advance() has work.
  int descriptor() const { return channel_.descriptor(); }
  pid_t new_process() const { return channel_.peer_pid(); }

  // After `failed`, we are serving again. Throws std::exception if the device cannot be taken back.
  Outcome advance();
  // Gives the upgrade up, as after a failure.
  void cancel(std::string_view why);
  // After `taken_over`. A reload that was asked for meanwhile is left to the new process.
  void release(bool reload_wanted);

 private:
  void switch_over(ControlMessage request);

  Channel channel_;
  Instance& instance_;
  base::Instant deadline_;
  bool switched_ = false;
};

}  // namespace quicedge::app
