#pragma once

#include <sys/uio.h>

#include <array>
#include <memory>

#include "wire/bytes.h"

namespace quicedge::http::h3 {

// A stream's bytes, from when they are written until they are acknowledged. They never move, since
// the engine retransmits from them. A short message needs no allocation.
class SendBuffer {
 public:
  static constexpr size_t kBlockSize = size_t{16} << 10;

  SendBuffer() = default;
  SendBuffer(const SendBuffer&) = delete;
  SendBuffer& operator=(const SendBuffer&) = delete;
  ~SendBuffer();

  size_t size() const { return size_; }
  size_t unsent() const { return unsent_; }

  void append(wire::Bytes data);
  // Without a copy: `owner` keeps the bytes in place for as long as they are needed.
  void append_shared(wire::Bytes data, std::shared_ptr<const void> owner);
  // Space for the next bytes: at least `minimum`, and `wanted` if a block must be added. It stays
  // valid until the next call of any other method, of which commit() adds its first bytes.
  wire::MutableBytes space(size_t minimum, size_t wanted);
  void commit(size_t count);

  // Points `parts` at the first unsent bytes, and returns how many of them it has used.
  size_t peek(std::span<iovec> parts) const;
  void mark_sent(size_t count);
  // Frees the oldest `count` bytes, which were sent.
  void acknowledge(size_t count);

 private:
  struct Block {
    uint8_t* data = nullptr;
    size_t size = 0;
    size_t capacity = 0;
    std::shared_ptr<const void> owner;  // of bytes that are not ours
    Block* next = nullptr;
  };

  Block& add_block(size_t capacity);
  void drop_first();

  std::array<uint8_t, 192> small_;
  Block own_{small_.data(), 0, small_.size()};  // the first, whenever all is acknowledged
  Block* first_ = &own_;
  Block* next_ = &own_;  // to send from
  Block* last_ = &own_;
  size_t acknowledged_ = 0;  // within first_
  size_t sent_ = 0;          // within next_
  size_t size_ = 0;
  size_t unsent_ = 0;
};

}  // namespace quicedge::http::h3
