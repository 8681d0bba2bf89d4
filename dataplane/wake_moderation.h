#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::dataplane {

// What interrupt moderation is to a NIC. A turn's system calls cost more than a request, so under a
// steady load a worker spaces its turns out and lets work gather. A light load never waits.
class WakeModeration {
 public:
  static constexpr base::Duration kInterval = std::chrono::microseconds(250);

  // Takes the number of frames and socket events so far. Says whether they have lately come faster
  // than 20,000 a second.
  bool should_pause(uint64_t events, base::Instant now) {
    const int64_t added = std::min<uint64_t>(events - events_, kMemory / kSpacing);
    events_ = events;
    due_ = std::min(std::max(due_, now) + added * kSpacing, now + kMemory);
    return due_ > now + kMemory / 2;
  }

 private:
  static constexpr base::Duration kSpacing = std::chrono::microseconds(50);
  static constexpr base::Duration kMemory = std::chrono::milliseconds(2);

  uint64_t events_ = 0;
  base::Instant due_;  // when the events so far would have ended, at one every kSpacing
};

}  // namespace quicedge::dataplane
