#pragma once

#include <sys/mman.h>

#include <memory>
#include <new>
#include <utility>

namespace quicedge::base {

// A zero-filled array whose pages are allocated on first use. A large array requests huge pages:
// with a million flows, normal pages would add a TLB miss to every cache miss.
template <typename T>
class Pages {
 public:
  static constexpr size_t kHugePage = size_t{2} << 20;

  explicit Pages(size_t count) : size_(count) {
    const size_t bytes = count * sizeof(T);
    const size_t slack = bytes >= kHugePage ? kHugePage : 0;
    size_t room = bytes + slack;
    void* start = mmap(nullptr, room, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) throw std::bad_alloc();
    mapping_ = {start, Unmap{room}};
    if (slack != 0) madvise(std::align(kHugePage, bytes, start, room), bytes, MADV_HUGEPAGE);
    data_ = static_cast<T*>(start);
  }

  size_t size() const { return size_; }
  T& operator[](size_t index) const { return data_[index]; }

 private:
  struct Unmap {
    size_t bytes;
    void operator()(void* start) const { munmap(start, bytes); }
  };

  std::unique_ptr<void, Unmap> mapping_{nullptr, Unmap{0}};
  T* data_;
  size_t size_;
};

}  // namespace quicedge::base
