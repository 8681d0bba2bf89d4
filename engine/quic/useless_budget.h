#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::engine {

// Bounds the packets that a peer may send without moving a request forward (RFC 9000 §21.9).
// Each packet is a debt, which progress and time pay off.
class UselessBudget {
 public:
  static constexpr uint64_t kBytesPerPacket = 128;
  static constexpr std::chrono::milliseconds kTimePerPacket{10};

  // Returns the debt.
  uint64_t account(uint64_t packets, uint64_t progress_bytes, base::Instant now) {
    const int64_t by_time = (now - paid_until_) / kTimePerPacket;
    paid_until_ += by_time * kTimePerPacket;
    debt_ -= std::min<uint64_t>(debt_, by_time);
    debt_ += packets;
    // However small its messages, a peer that moves data owes nothing for them and their ACKs.
    if (progress_bytes > 0) debt_ -= std::min(debt_, 4 + progress_bytes / kBytesPerPacket);
    return debt_;
  }

 private:
  uint64_t debt_ = 0;
  base::Instant paid_until_;
};

}  // namespace quicedge::engine
