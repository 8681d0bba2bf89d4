#pragma once

#include <list>

#include "wire/bytes.h"

namespace quicedge::http {

// A response's body, from when it is written until it is acknowledged. Bytes never move, since
// nghttp3 and ngtcp2 keep pointers to them for retransmission.
class SendBuffer {
 public:
  static constexpr size_t kChunkSize = 16384;

  size_t size() const { return size_; }
  size_t untaken() const { return untaken_; }

  void append(wire::Bytes data) {
    size_ += data.size();
    untaken_ += data.size();
    while (!data.empty()) {
      if (chunks_.empty() || chunks_.back().size() == chunks_.back().capacity()) {
        // Most responses come whole and small.
        const size_t capacity = chunks_.empty() ? std::min(data.size(), kChunkSize) : kChunkSize;
        chunks_.emplace_back().reserve(capacity);
        if (chunks_.size() == 1) next_ = chunks_.begin();
      }
      wire::Buffer& chunk = chunks_.back();
      const size_t count = std::min(data.size(), chunk.capacity() - chunk.size());
      chunk.insert(chunk.end(), data.begin(), data.begin() + count);
      data = data.subspan(count);
    }
  }

  // The next run of bytes to send; empty if there are none.
  wire::MutableBytes take() {
    if (untaken_ == 0) return {};
    if (next_offset_ == next_->size()) {
      ++next_;
      next_offset_ = 0;
    }
    const wire::MutableBytes run = wire::MutableBytes(*next_).subspan(next_offset_);
    next_offset_ = next_->size();
    untaken_ -= run.size();
    return run;
  }

  // Frees the oldest `count` bytes, which were taken.
  void acknowledge(size_t count) {
    size_ -= count;
    acknowledged_ += count;
    while (!chunks_.empty() && acknowledged_ >= chunks_.front().size()) {
      acknowledged_ -= chunks_.front().size();
      if (next_ == chunks_.begin()) {
        ++next_;
        next_offset_ = 0;
      }
      chunks_.pop_front();
    }
  }

 private:
  std::list<wire::Buffer> chunks_;
  std::list<wire::Buffer>::iterator next_;
  size_t next_offset_ = 0;   // taken, within *next_
  size_t acknowledged_ = 0;  // within the first chunk
  size_t size_ = 0;
  size_t untaken_ = 0;
};

}  // namespace quicedge::http
