#pragma once

#include <cstddef>

namespace quicedge::app {

// The lowest memory limit of the process's cgroup and of those above it, or else the machine's
// memory.
size_t memory_limit();

}  // namespace quicedge::app
