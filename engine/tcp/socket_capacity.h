#pragma once

#include <cstddef>

namespace quicedge::engine {

// How many bytes the kernel holds for a socket when its other end, or ours, stops reading.
struct SocketCapacity {
  size_t sending = 0;
  size_t receiving = 0;
};

}  // namespace quicedge::engine
