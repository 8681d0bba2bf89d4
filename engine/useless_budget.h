#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::engine {

// Limits the packets that a peer may send without advancing a request (RFC 9000 §21.9). Each packet
// adds one to a count, which stream progress and elapsed time reduce.
class UselessBudget {
 public:
  static constexpr uint64_t kBytesPerPacket = 128;
  static constexpr std::chrono::milliseconds kTimePerPacket{10};

  // Returns the updated count.
  uint64_t account(uint64_t packets, uint64_t progress_bytes, base::Instant now) {
    const int64_t by_time = (now - decayed_until_) / kTimePerPacket;
    decayed_until_ += by_time * kTimePerPacket;
    count_ -= std::min<uint64_t>(count_, by_time);
    count_ += packets;
    // A peer that moves data is not charged for its messages or their ACKs, however small they are.
    if (progress_bytes > 0) count_ -= std::min(count_, 4 + progress_bytes / kBytesPerPacket);
    return count_;
  }

 private:
  uint64_t count_ = 0;
  base::Instant decayed_until_;
};

}  // namespace quicedge::engine
