#include "http/h3/huffman.h"

#include <array>

namespace quicedge::http::h3 {
namespace {

constexpr unsigned kEndOfString = 256;
constexpr unsigned kLongestCode = 30;

// The length of each symbol's code. The code is canonical, so the codes follow from their lengths.
constexpr std::array<uint8_t, 257> kLengths = {
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6,  10, 10, 12, 13, 6,  8,  11, 10, 10, 8,  11, 8,  6,  6,  6,
    5,  5,  5,  6,  6,  6,  6,  6,  6,  6,  7,  8,  15, 6,  12, 10, 13, 6,  7,  7,  7,  7,  7,  7,
    7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  7,  8,  7,  8,  13, 19, 13, 14, 6,
    15, 5,  6,  5,  6,  5,  6,  6,  6,  5,  7,  7,  6,  6,  6,  5,  6,  7,  6,  5,  5,  6,  7,  7,
    7,  7,  7,  15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22, 23, 23, 23, 23, 23, 24, 23,
    24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22, 21, 20, 22, 22, 23, 23, 21,
    23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20, 22, 22, 22, 23, 22, 22, 23,
    26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19, 21, 26, 27, 27, 26, 27, 24,
    21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22, 22, 25, 25, 24, 24, 26, 23,
    26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26, 30};

struct Code {
  struct Symbol {
    unsigned value, length;
  };

  constexpr Code() {
    uint32_t next = 0;
    uint16_t count = 0;
    for (unsigned length = 1; length <= kLongestCode; ++length) {
      next <<= 1;
      first_index[length] = count;
      first_code[length] = next;
      for (uint16_t symbol = 0; symbol <= kEndOfString; ++symbol) {
        if (kLengths[symbol] != length) continue;
        bits[symbol] = next++;
        sorted[count++] = symbol;
      }
      end_code[length] = next;
    }
  }

  // The symbol whose code begins at the top bit of `window`.
  constexpr Symbol read(uint64_t window) const {
    unsigned length = 5;
    while (window >> (64 - length) >= end_code[length]) ++length;
    return {sorted[first_index[length] + (window >> (64 - length)) - first_code[length]], length};
  }

  std::array<uint32_t, 257> bits{};    // by symbol
  std::array<uint16_t, 257> sorted{};  // the symbols in the order of their codes
  // By length.
  std::array<uint32_t, kLongestCode + 1> first_code{}, end_code{};
  std::array<uint16_t, kLongestCode + 1> first_index{};
};

constexpr Code kCode;

// What the next twelve bits decode to: one symbol or two, for nearly all text.
constexpr unsigned kStepBits = 12;
struct Step {
  std::array<char, 2> symbols{};
  uint8_t count = 0;
  uint8_t length = UINT8_MAX;  // of them together; this value if the first code is longer
};

constexpr auto kSteps = [] {
  std::array<Step, 1 << kStepBits> steps;
  for (uint64_t bits = 0; bits < steps.size(); ++bits) {
    Step& step = steps[bits];
    for (unsigned used = 0; step.count < step.symbols.size();) {
      const Code::Symbol symbol = kCode.read(bits << (64 - kStepBits) << used);
      used += symbol.length;
      if (used > kStepBits) break;
      step.symbols[step.count++] = static_cast<char>(symbol.value);
      step.length = used;
    }
  }
  return steps;
}();

}  // namespace

size_t huffman_size(std::string_view text) {
  size_t bits = 0;
  for (const uint8_t symbol : text) bits += kLengths[symbol];
  return (bits + 7) / 8;
}

uint8_t* huffman_encode(std::string_view text, uint8_t* out) {
  uint64_t pending = 0;  // its low `count` bits
  unsigned count = 0;
  for (const uint8_t symbol : text) {
    pending = pending << kLengths[symbol] | kCode.bits[symbol];
    count += kLengths[symbol];
    if (count < 32) continue;
    count -= 32;
    const auto word = static_cast<uint32_t>(wire::swap_low_bytes(pending >> count, 4));
    std::memcpy(out, &word, sizeof word);
    out += sizeof word;
  }
  for (; count >= 8; count -= 8) *out++ = pending >> (count - 8);
  if (count > 0) *out++ = pending << (8 - count) | 0xffU >> count;
  return out;
}

char* huffman_decode(wire::Bytes encoded, char* out) {
  uint64_t window = 0;  // its top `count` bits
  unsigned count = 0;
  for (auto next = encoded.begin();;) {
    if (count < kLongestCode) {
      for (; count <= 48 && next != encoded.end(); count += 8) {
        window |= uint64_t{*next++} << (56 - count);
      }
    }
    const Step step = kSteps[window >> (64 - kStepBits)];
    unsigned length = step.length;
    if (length <= count) [[likely]] {
      std::memcpy(out, step.symbols.data(), step.symbols.size());
      out += step.count;
    } else {
      // What follows the last symbol must be less than a byte, and all ones.
      if (count < 8 && ~window >> 1 >> (63 - count) == 0) return out;
      const Code::Symbol symbol = kCode.read(window);
      if (symbol.length > count || symbol.value == kEndOfString) return nullptr;
      *out++ = static_cast<char>(symbol.value);
      length = symbol.length;
    }
    window <<= length;
    count -= length;
  }
}

}  // namespace quicedge::http::h3
