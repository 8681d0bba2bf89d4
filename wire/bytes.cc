#include "wire/bytes.h"

#include <charconv>

namespace quicedge::wire {
namespace {

void append_hex(std::string& out, uint8_t byte) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  out += kDigits[byte >> 4];
  out += kDigits[byte & 0x0f];
}

}  // namespace

std::string to_hex(Bytes bytes) {
  std::string hex;
  for (uint8_t byte : bytes) append_hex(hex, byte);
  return hex;
}

std::optional<Buffer> from_hex(std::string_view hex) {
  if (hex.size() % 2 != 0) return std::nullopt;
  Buffer bytes(hex.size() / 2);
  for (size_t i = 0; i < bytes.size(); ++i) {
    const char* pair = &hex[2 * i];
    if (std::from_chars(pair, pair + 2, bytes[i], 16).ptr != pair + 2) return std::nullopt;
  }
  return bytes;
}

std::string printable(std::string_view text) {
  std::string out;
  for (uint8_t byte : as_bytes(text)) {
    if (byte >= ' ' && byte <= '~' && byte != '\\') {
      out += static_cast<char>(byte);
    } else {
      out += "\\x";
      append_hex(out, byte);
    }
  }
  return out;
}

}  // namespace quicedge::wire
