#pragma once

#include "wire/bytes.h"

namespace quicedge::http {

// Counts the field lines on a request stream, without decoding them (RFC 9114 §7.1, RFC 9204 §4.5).
//
// nghttp3 silently leaves out a field whose name or value has forbidden characters, though such a
// request is malformed (RFC 9114 §4.1.2). Fewer fields than lines is the only sign of it. It also
// counts the body, whose wrong length nghttp3 would take for the whole connection's fault.
class FieldCounter {
 public:
  // Takes bytes up to the end of the next HEADERS frame at most, and says how many.
  size_t feed(wire::Bytes bytes);
  size_t lines() const { return lines_; }
  uint64_t body_size() const { return body_size_; }
  bool has_head() const { return has_head_; }
  bool has_empty_head() const { return has_empty_head_; }
  bool between_frames() const { return part_ == Part::frame_type && varint_left_ == 0; }

 private:
  enum class Part : uint8_t { frame_type, frame_length, payload };
  // The prefixed integers of a field section. A length has that many bytes of text behind it.
  enum class Item : uint8_t {
    insert_count,
    base,
    line,
    index,
    name_index,
    name_length,
    value_length
  };

  void read_frame_header(uint8_t byte);
  void read_section(wire::Bytes bytes);
  void end_integer();

  Part part_ = Part::frame_type;
  uint8_t varint_left_ = 0;
  bool in_headers_ = false;
  bool in_data_ = false;
  bool has_head_ = false;
  bool has_empty_head_ = false;
  uint64_t body_size_ = 0;
  uint64_t frame_value_ = 0;  // the varint so far; in the payload, what is left of it

  Item item_ = Item::insert_count;
  bool continued_ = false;
  uint8_t shift_ = 0;
  uint64_t integer_ = 0;
  uint64_t text_left_ = 0;
  size_t lines_ = 0;
};

}  // namespace quicedge::http
