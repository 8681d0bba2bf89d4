#pragma once

#include <malloc.h>

#include <array>
#include <cstdlib>
#include <new>
#include <utility>

namespace quicedge::base {

// One thread's recently freed blocks, by size, in front of malloc(). A burst frees and allocates
// hundreds of blocks of a few sizes, and malloc's own fast path keeps only seven of each.
class BlockCache {
 public:
  BlockCache() = default;
  BlockCache(const BlockCache&) = delete;
  BlockCache& operator=(const BlockCache&) = delete;
  ~BlockCache() {
    for (Free* list : lists_) {
      while (list != nullptr) std::free(std::exchange(list, list->next));
    }
  }

  // Like malloc().
  void* allocate(size_t size) {
    const size_t index = (size - kSmallest + kStep - 1) / kStep;
    if (size < kSmallest || index >= lists_.size()) return std::malloc(size);
    Free* block = lists_[index];
    if (block == nullptr) return std::malloc(size);
    lists_[index] = block->next;
    bytes_ -= size_of(index);
    return block;
  }

  // Like free(), for any block from malloc(). `size` is its malloc_usable_size().
  void release(void* block, size_t size) {
    const size_t index = (size - kSmallest) / kStep;
    if (size < kSmallest || index >= lists_.size() || bytes_ + size > kCapacity)
      return std::free(block);
    lists_[index] = new (block) Free{lists_[index]};
    bytes_ += size_of(index);
  }

 private:
  struct Free {
    Free* next;
  };

  // The sizes to which glibc rounds up, so that a freed block serves the same request again.
  static constexpr size_t kSmallest = 8, kStep = 16;
  static constexpr size_t size_of(size_t index) { return kSmallest + index * kStep; }
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kCapacity = 0;  // it would hide a use after free
#else
  static constexpr size_t kCapacity = size_t{1} << 20;
#endif

  std::array<Free*, 128> lists_{};
  size_t bytes_ = 0;
};

// For a container whose nodes come and go.
template <typename T>
struct CachedAllocator {
  using value_type = T;

  explicit CachedAllocator(BlockCache& blocks) : cache(&blocks) {}
  template <typename U>
  explicit CachedAllocator(const CachedAllocator<U>& other) : cache(other.cache) {}

  T* allocate(size_t count) {
    void* block = cache->allocate(count * sizeof(T));
    return block != nullptr ? static_cast<T*>(block) : throw std::bad_alloc();
  }
  void deallocate(T* block, size_t /*count*/) { cache->release(block, malloc_usable_size(block)); }
  bool operator==(const CachedAllocator&) const = default;

  BlockCache* cache;
};

}  // namespace quicedge::base
