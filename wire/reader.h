#pragma once

#include "wire/bytes.h"

namespace quicedge::wire {

// A bounds-checked reader of big-endian fields. A read past the end returns zero or an empty view
// and fails the reader permanently, so a parser checks ok() once, after a group of reads.
class Reader {
 public:
  explicit Reader(Bytes bytes) : rest_(bytes) {}

  bool ok() const { return ok_; }
  bool empty() const { return rest_.empty(); }
  // Whether every read succeeded and nothing is left over.
  bool finished() const { return ok_ && empty(); }
  Bytes rest() const { return rest_; }

  Bytes bytes(uint64_t count) {
    if (count > rest_.size()) [[unlikely]] {
      ok_ = false;
      rest_ = rest_.last(0);
      return rest_;
    }
    const Bytes taken = rest_.first(count);
    rest_ = rest_.subspan(count);
    return taken;
  }

  uint64_t integer(size_t width) {
    uint64_t value = 0;
    for (uint8_t byte : bytes(width)) value = value << 8 | byte;
    return value;
  }

  uint8_t u8() { return fixed<uint8_t>(); }
  uint16_t u16() { return fixed<uint16_t>(); }
  uint32_t u24() { return static_cast<uint32_t>(integer(3)); }
  uint32_t u32() { return fixed<uint32_t>(); }
  uint64_t u64() { return fixed<uint64_t>(); }

  // RFC 9000 §16.
  [[gnu::always_inline]] uint64_t varint() {
    const uint64_t first = u8();
    if (first < 0x40) return first;
    const size_t more = (size_t{1} << (first >> 6)) - 1;
    const uint64_t value = (first & 0x3f) << (8 * more) | integer(more);
    return ok_ ? value : 0;
  }

  [[gnu::always_inline]] Bytes prefixed8() { return bytes(u8()); }
  [[gnu::always_inline]] Bytes prefixed16() { return bytes(u16()); }
  Bytes prefixed_varint() { return bytes(varint()); }

 private:
  template <typename T>
  T fixed() {
    T value = 0;
    const Bytes field = bytes(sizeof value);
    if (!field.empty()) std::memcpy(&value, field.data(), sizeof value);
    return static_cast<T>(swap_low_bytes(value, sizeof value));
  }

  Bytes rest_;
  bool ok_ = true;
};

}  // namespace quicedge::wire
