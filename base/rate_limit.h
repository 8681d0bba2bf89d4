#pragma once

#include <algorithm>

#include "base/instant.h"

namespace quicedge::base {

// A token bucket with a burst size of one second, stored as the time at which it will be full.
class RateLimit {
 public:
  bool take(size_t per_second, Instant now) {
    constexpr Duration kSecond = std::chrono::seconds(1);
    if (per_second == 0) return false;
    const Instant full = std::max(full_, now) + kSecond / static_cast<int64_t>(per_second);
    if (full > now + kSecond) return false;
    full_ = full;
    return true;
  }

 private:
  Instant full_;
};

}  // namespace quicedge::base
