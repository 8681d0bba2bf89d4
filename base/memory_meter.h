#pragma once

#include <malloc.h>

#include <cstdlib>

namespace quicedge::base {

// Counts the bytes that C libraries allocate for one connection. It never fails an allocation
// itself: the connection checks the total between packets, where it can close cleanly.
class MemoryMeter {
 public:
  size_t bytes() const { return bytes_; }
  // Whether any allocation has failed. The libraries do not always report that as out of memory.
  bool ran_out() const { return ran_out_; }

  // An ngtcp2_mem.
  template <typename Allocator>
  Allocator allocator() {
    return {
        this, [](size_t size, void* self) { return add(self, std::malloc(size)); },
        [](void* block, void* self) { std::free(remove(self, block)); },
        [](size_t count, size_t size, void* self) { return add(self, std::calloc(count, size)); },
        [](void* block, size_t size, void* self) {
          const size_t before = malloc_usable_size(block);
          void* moved = std::realloc(block, size);
          if (moved != nullptr) static_cast<MemoryMeter*>(self)->bytes_ -= before;
          return add(self, moved);
        }};
  }

 private:
  static void* add(void* self, void* block) {
    if (block == nullptr) static_cast<MemoryMeter*>(self)->ran_out_ = true;
    static_cast<MemoryMeter*>(self)->bytes_ += malloc_usable_size(block);
    return block;
  }
  static void* remove(void* self, void* block) {
    static_cast<MemoryMeter*>(self)->bytes_ -= malloc_usable_size(block);
    return block;
  }

  size_t bytes_ = 0;
  bool ran_out_ = false;
};

}  // namespace quicedge::base
