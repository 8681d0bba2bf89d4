#pragma once

#include <new>

namespace quicedge::base {

// Runs `work`, and says whether it got all the memory that it asked for. std::bad_alloc is the one
// exception on the packet path: it ends a datagram, a request or a connection, never a thread, and
// never passes through a C library.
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
