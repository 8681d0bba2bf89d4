#pragma once

#include <chrono>

namespace quicedge::base {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::steady_clock::time_point;
using WallTime = std::chrono::system_clock::time_point;

inline constexpr Instant kNever = Instant::max();

// Timers run on the steady clock. Only what other instances must read uses the wall clock.
struct Now {
  Instant steady;
  WallTime wall;
};

}  // namespace quicedge::base
