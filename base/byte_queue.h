#pragma once

#include <string>
#include <string_view>
#include <utility>

namespace quicedge::base {

// Bytes that are added at the back and taken from the front, in one piece of memory.
class ByteQueue {
 public:
  std::string_view view() const { return std::string_view(bytes_).substr(taken_); }
  size_t size() const { return bytes_.size() - taken_; }
  bool empty() const { return size() == 0; }
  size_t memory() const { return bytes_.capacity(); }

  void push(std::string_view data) {
    if (taken_ > 0 && bytes_.size() + data.size() > bytes_.capacity()) {
      bytes_.erase(0, std::exchange(taken_, 0));
    }
    bytes_.append(data);
  }
  void pop(size_t count) {
    taken_ += count;
    if (empty()) bytes_.resize(taken_ = 0);
  }
  // Also frees the memory.
  void clear() {
    std::string().swap(bytes_);
    taken_ = 0;
  }

 private:
  std::string bytes_;
  size_t taken_ = 0;
};

}  // namespace quicedge::base
