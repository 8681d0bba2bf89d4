// Byte spans, and their conversion to and from text.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace quicedge::wire {

using Bytes = std::span<const uint8_t>;
using MutableBytes = std::span<uint8_t>;
using Buffer = std::vector<uint8_t>;

inline Bytes as_bytes(std::string_view text) {
  return {reinterpret_cast<const uint8_t*>(text.data()), text.size()};
}

inline std::string_view as_text(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

inline Buffer to_buffer(Bytes bytes) {
  return {bytes.begin(), bytes.end()};
}

inline bool equal(Bytes a, Bytes b) {
  return as_text(a) == as_text(b);
}

// memmove, inlined for short inputs such as IDs and tokens, which most fields are. Besides the cost
// of the call, libc's masked stores stall the loads that follow them.
[[gnu::always_inline]] inline void move_bytes(Bytes from, uint8_t* to) {
  using Vector [[gnu::vector_size(16)]] = uint8_t;
  const size_t size = from.size();
  const auto both_ends = [&]<typename Word>(Word head) __attribute__((always_inline)) {
    Word tail;
    std::memcpy(&head, from.data(), sizeof head);
    std::memcpy(&tail, from.data() + size - sizeof tail, sizeof tail);
    std::memcpy(to + size - sizeof tail, &tail, sizeof tail);
    std::memcpy(to, &head, sizeof head);
  };
  if (size > 32) {
    // Avoids a GCC warning about a copy of std::dynamic_extent bytes.
    if (size == std::dynamic_extent) __builtin_unreachable();
    std::memmove(to, from.data(), size);
  } else if (size >= 16) {
    both_ends(Vector{});
  } else if (size >= 8) {
    both_ends(uint64_t{});
  } else if (size >= 4) {
    both_ends(uint32_t{});
  } else if (size >= 2) {
    both_ends(uint16_t{});
  } else if (size == 1) {
    *to = from[0];
  }
}

// Converts the low `width` bytes (1 to 8) between network and host byte order.
constexpr uint64_t swap_low_bytes(uint64_t value, size_t width) {
  static_assert(std::endian::native == std::endian::little);
  return __builtin_bswap64(value) >> (64 - 8 * width);
}

std::string to_hex(Bytes bytes);
std::optional<Buffer> from_hex(std::string_view hex);

// Escapes untrusted bytes: a backslash, and anything but printable ASCII, becomes \xNN.
std::string printable(std::string_view text);

}  // namespace quicedge::wire
