#include "http/h3/field_counter.h"

#include <bit>
#include <tuple>
#include <utility>

namespace quicedge::http {
namespace {

constexpr uint64_t kDataFrame = 0;
constexpr uint64_t kHeadersFrame = 1;

}  // namespace

size_t FieldCounter::feed(wire::Bytes bytes) {
  size_t used = 0;
  while (used < bytes.size()) {
    if (part_ != Part::payload) {
      read_frame_header(bytes[used++]);
      continue;
    }
    const size_t count = std::min<uint64_t>(frame_value_, bytes.size() - used);
    if (in_headers_) read_section(bytes.subspan(used, count));
    if (in_data_) body_size_ += count;
    used += count;
    frame_value_ -= count;
    if (frame_value_ > 0) continue;
    part_ = Part::frame_type;
    if (in_headers_) break;
  }
  return used;
}

void FieldCounter::read_frame_header(uint8_t byte) {
  if (varint_left_ == 0) {
    varint_left_ = 1 << (byte >> 6);
    frame_value_ = byte & 0x3f;
  } else {
    frame_value_ = frame_value_ << 8 | byte;
  }
  if (--varint_left_ > 0) return;
  if (part_ == Part::frame_type) {
    in_headers_ = frame_value_ == kHeadersFrame;
    in_data_ = frame_value_ == kDataFrame;
    item_ = Item::insert_count;
    part_ = Part::frame_length;
    return;
  }
  if (in_headers_ && !std::exchange(has_head_, true)) has_empty_head_ = frame_value_ == 0;
  part_ = frame_value_ > 0 ? Part::payload : Part::frame_type;
}

void FieldCounter::read_section(wire::Bytes bytes) {
  for (size_t i = 0; i < bytes.size();) {
    if (text_left_ > 0) {
      const size_t count = std::min<uint64_t>(text_left_, bytes.size() - i);
      text_left_ -= count;
      i += count;
      continue;
    }
    const uint8_t byte = bytes[i++];
    if (continued_) {
      // nghttp3 ends the connection over an integer that overflows.
      if (shift_ < 56) integer_ += uint64_t{byte & 0x7fU} << shift_;
      shift_ = std::min(shift_ + 7, 56);
      continued_ = (byte & 0x80) != 0;
    } else {
      int prefix_bits = item_ == Item::insert_count ? 8 : 7;
      if (item_ == Item::line) {
        // The five representations, by the zeros with which they begin.
        static constexpr std::pair<Item, int> kLines[] = {{Item::index, 6},
                                                          {Item::name_index, 4},
                                                          {Item::name_length, 3},
                                                          {Item::index, 4},
                                                          {Item::name_index, 3}};
        std::tie(item_, prefix_bits) = kLines[std::min(std::countl_zero(byte), 4)];
        ++lines_;
      }
      const unsigned all_ones = (1U << prefix_bits) - 1;
      integer_ = byte & all_ones;
      shift_ = 0;
      continued_ = integer_ == all_ones;
    }
    if (!continued_) end_integer();
  }
}

void FieldCounter::end_integer() {
  if (item_ == Item::name_length || item_ == Item::value_length) text_left_ = integer_;
  switch (item_) {
    case Item::insert_count: item_ = Item::base; break;
    case Item::name_index:
    case Item::name_length: item_ = Item::value_length; break;
    default: item_ = Item::line;
  }
}

}  // namespace quicedge::http
