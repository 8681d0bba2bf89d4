#pragma once

#include <new>

namespace quicedge::base {

// Runs `work`, and returns false if it threw std::bad_alloc. That is the only exception on the
// packet path: it drops a datagram or ends a request or connection, never a thread, and it must
// never propagate through a C library.
template <typename Work>
bool had_memory_for(Work&& work) {
  try {
    work();
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

}  // namespace quicedge::base
