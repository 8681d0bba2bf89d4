#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::edge {

// How a worker shares its time between a flood and its real clients. A *stranger* is a datagram
// that belongs to no connection or flow. The worker is *behind* while frames wait in the device.
class OverloadPolicy {
 public:
  // Once it has been behind for this long, strangers without a token give way. Queueing them costs
  // two copies, so a backlog that a mere pause has left is cleared sooner without.
  static constexpr base::Duration kPatience = std::chrono::milliseconds(1);
  // While most of them have had to wait, the flood is more than the worker can answer.
  static constexpr base::Duration kShortPatience = std::chrono::microseconds(100);
  static constexpr int kMaxPressure = 32768;
  static constexpr size_t kAnswersPerTurn = 32;
  static constexpr size_t kTurnsBetweenHandshakes = 48;  // some 8,000 frames

  // With no connection or flow to put first, the best is to answer as many strangers as possible.
  void begin_burst(size_t size, bool has_clients, base::Instant now) {
    const base::Duration patience = pressure_ > kMaxPressure / 2 ? kShortPatience : kPatience;
    overloaded_ = has_clients && behind_since_ <= now - patience;
    burst_size_ = size;
    strangers_ = 0;
  }

  // For the burst that has begun.
  bool is_overloaded() const { return overloaded_; }
  bool is_mostly_strangers() const { return 2 * strangers_ > burst_size_; }

  void count_stranger(bool had_to_wait) {
    ++strangers_;
    pressure_ = std::clamp(pressure_ + (had_to_wait ? 1 : -1), 0, kMaxPressure);
  }

  // Once a turn, after its bursts.
  void set_behind(bool behind, base::Instant now) {
    behind_since_ = behind ? std::min(behind_since_, now) : base::kNever;
    turns_to_wait_ = behind && turns_to_wait_ > 0 ? turns_to_wait_ - 1 : 0;
  }

  // How many of the strangers that had to wait this turn may answer.
  size_t answers() const { return is_behind() ? 1 : kAnswersPerTurn; }

  // How many handshakes this turn may start, if it has any. During a flood the device's queue
  // overflows in the time of a few, so they are spaced out. The first one need not wait for that.
  size_t grant_handshakes(size_t usual, bool strangers_wait) {
    if (!strangers_wait) return is_behind() ? 1 : usual;
    if (turns_to_wait_ > 0) return 0;
    turns_to_wait_ = kTurnsBetweenHandshakes;
    return 1;
  }

 private:
  bool is_behind() const { return behind_since_ != base::kNever; }

  base::Instant behind_since_ = base::kNever;
  bool overloaded_ = false;
  int pressure_ = 0;  // how many more strangers have lately had to wait than not
  size_t burst_size_ = 0;
  size_t strangers_ = 0;  // in that burst
  size_t turns_to_wait_ = 0;
};

}  // namespace quicedge::edge
