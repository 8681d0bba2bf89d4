// The Huffman code of HPACK and QPACK (RFC 7541 §5.2 and Appendix B).
#pragma once

#include "wire/bytes.h"

namespace quicedge::http::h3 {

size_t huffman_size(std::string_view text);
// Writes huffman_size(text) bytes, and returns their end.
uint8_t* huffman_encode(std::string_view text, uint8_t* out);

// The room that huffman_decode() needs. The shortest code has five bits.
constexpr size_t huffman_room(size_t encoded_size) {
  return encoded_size * 8 / 5 + 2;
}
// Returns the end of the text, or null if the input has the EOS symbol or wrong padding.
char* huffman_decode(wire::Bytes encoded, char* out);

}  // namespace quicedge::http::h3
