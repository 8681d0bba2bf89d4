#pragma once

#include <malloc.h>

#include <cstring>

#include "base/block_cache.h"

namespace quicedge::base {

// Counts the bytes that C libraries allocate for one connection. It never fails an allocation
// itself: the connection checks the total between packets, where it can close cleanly.
class MemoryMeter {
 public:
  explicit MemoryMeter(BlockCache& cache) : cache_(cache) {}

  size_t bytes() const { return bytes_; }
  // Whether any allocation has failed. The libraries do not always report that as out of memory.
  bool ran_out() const { return ran_out_; }

  // An ngtcp2_mem.
  template <typename Allocator>
  Allocator allocator() {
    return {this,
            [](size_t size, void* self) { return of(self).add(of(self).cache_.allocate(size)); },
            [](void* block, void* self) { of(self).free(block); },
            [](size_t count, size_t size, void* self) { return of(self).zeroed(count, size); },
            [](void* block, size_t size, void* self) { return of(self).resize(block, size); }};
  }

 private:
  static MemoryMeter& of(void* self) { return *static_cast<MemoryMeter*>(self); }

  void* add(void* block) {
    if (block == nullptr) ran_out_ = true;
    bytes_ += malloc_usable_size(block);
    return block;
  }
  void* zeroed(size_t count, size_t size) {
    if (__builtin_mul_overflow(count, size, &size)) return add(nullptr);
    void* block = add(cache_.allocate(size));
    return block != nullptr ? std::memset(block, 0, size) : nullptr;
  }
  void free(void* block) {
    if (block == nullptr) return;
    const size_t size = malloc_usable_size(block);
    bytes_ -= size;
    cache_.release(block, size);
  }
  void* resize(void* block, size_t size) {
    const size_t before = malloc_usable_size(block);
    void* moved = std::realloc(block, size);
    if (moved != nullptr) bytes_ -= before;
    return add(moved);
  }

  BlockCache& cache_;
  size_t bytes_ = 0;
  bool ran_out_ = false;
};

}  // namespace quicedge::base
