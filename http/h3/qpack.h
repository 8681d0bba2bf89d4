// QPACK (RFC 9204) without a dynamic table. No stream then waits for another, a connection keeps no
// compression state, and decoding costs time in proportion to the bytes received.
#pragma once

#include <array>

#include "http/field_list.h"
#include "wire/bytes.h"

namespace quicedge::http::h3 {

// Reads the lines of one encoded field section.
class FieldDecoder {
 public:
  // `scratch` holds the text that was Huffman-coded.
  FieldDecoder(wire::Bytes section, std::string& scratch);

  // The field is valid until the next call. Null at the end of the section, and on failure.
  std::optional<Field> next();
  // Whether the section is invalid, or refers to a dynamic table.
  bool failed() const { return failed_; }

 private:
  uint64_t read_integer(unsigned prefix_bits);
  std::string_view read_string(unsigned prefix_bits, char*& space);
  Field read_static(unsigned prefix_bits, bool is_static);
  void fail();

  wire::Bytes rest_;
  std::string& scratch_;
  bool failed_ = false;
};

// One thread's encoder of field sections. Most lines repeat from one response to the next, such as
// Date and Content-Type, so it remembers the latest short one for each of a few names.
class FieldEncoder {
 public:
  // The pseudo-headers come first. The result is valid until the next call.
  wire::Bytes encode(std::span<const Field> pseudo, const Fields& fields);

 private:
  struct Line {
    static constexpr size_t kMaxText = 94;

    uint8_t name_size = 0, value_size = 0, encoded_size = 0;
    std::array<char, kMaxText> text;  // the name and the value
    std::array<uint8_t, kMaxText + 3> encoded;
  };

  uint8_t* write(const Field& field, uint8_t* out);

  wire::Buffer section_;
  std::array<Line, 32> lines_;
};

}  // namespace quicedge::http::h3
