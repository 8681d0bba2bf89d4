// Views of bytes, and their forms as text.
#pragma once

#include <algorithm>
#include <cstdint>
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

std::string to_hex(Bytes bytes);
std::optional<Buffer> from_hex(std::string_view hex);

// A stranger's bytes as printable ASCII: all else, and the backslash, becomes \xNN.
std::string printable(std::string_view text);

}  // namespace quicedge::wire
