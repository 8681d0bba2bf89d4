#pragma once

#include <chrono>

namespace quicedge::base {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::steady_clock::time_point;
using WallTime = std::chrono::system_clock::time_point;

inline constexpr Instant kNever = Instant::max();

// Timers use the steady clock. The wall clock is only for times that other instances must read.
struct Now {
  Instant steady;
  WallTime wall;
};

}  // namespace quicedge::base
