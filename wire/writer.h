#pragma once

#include <bit>
#include <cstring>

#include "wire/bytes.h"

namespace quicedge::wire {

constexpr size_t varint_size(uint64_t value) {
  if (value < 1U << 6) return 1;
  if (value < 1U << 14) return 2;
  return value < 1U << 30 ? 4 : 8;
}

// Writes big-endian fields into a fixed buffer. A write that does not fit fails the writer
// permanently.
class Writer {
 public:
  explicit Writer(MutableBytes space) : space_(space) {}

  bool ok() const { return ok_; }
  size_t size() const { return size_; }
  MutableBytes written() const { return space_.first(size_); }

  // The next `count` bytes, for the caller to fill. Empty if they do not fit.
  MutableBytes claim(size_t count) {
    ok_ = ok_ && count <= space_.size() - size_;
    if (!ok_) [[unlikely]]
      return {};
    size_ += count;
    return {space_.data() + size_ - count, count};
  }

  // `source` may overlap the output buffer.
  [[gnu::always_inline]] void bytes(Bytes source) {
    const MutableBytes out = claim(source.size());
    if (ok_) move_bytes(source, out.data());
  }

  void zeros(size_t count) { std::ranges::fill(claim(count), 0); }

  void integer(uint64_t value, size_t width) {
    for (uint8_t& byte : claim(width)) byte = static_cast<uint8_t>(value >> (8 * --width));
  }

  void u8(uint8_t value) { fixed(value); }
  void u16(uint16_t value) { fixed(value); }
  void u32(uint32_t value) { fixed(value); }
  void u64(uint64_t value) { fixed(value); }

  // RFC 9000 §16. `width` is 1, 2, 4 or 8, and must be large enough for the value.
  void varint(uint64_t value, size_t width) {
    integer(value | static_cast<uint64_t>(std::countr_zero(width)) << (8 * width - 2), width);
  }
  void varint(uint64_t value) { varint(value, varint_size(value)); }

  [[gnu::always_inline]] void prefixed8(Bytes source) {
    ok_ = ok_ && source.size() <= UINT8_MAX;
    u8(static_cast<uint8_t>(source.size()));
    bytes(source);
  }

  void prefixed_varint(Bytes source) {
    varint(source.size());
    bytes(source);
  }

 private:
  template <typename T>
  void fixed(T value) {
    const MutableBytes out = claim(sizeof value);
    value = static_cast<T>(swap_low_bytes(value, sizeof value));
    if (ok_) std::memcpy(out.data(), &value, sizeof value);
  }

  MutableBytes space_;
  size_t size_ = 0;
  bool ok_ = true;
};

}  // namespace quicedge::wire
