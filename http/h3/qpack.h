// QPACK (RFC 9204) without a dynamic table. No stream then waits for another, a connection keeps no
// compression state, and decoding costs time in proportion to the bytes received.
#pragma once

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

// Encodes a field section into `scratch`. The pseudo-headers come first.
wire::Bytes encode_fields(std::span<const Field> pseudo, const Fields& fields,
                          std::string& scratch);

}  // namespace quicedge::http::h3
