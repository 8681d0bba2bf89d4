#pragma once

#include "http/h3/protocol.h"
#include "wire/bytes.h"

namespace quicedge::http::h3 {

// Reads one variable-length integer from a stream, which may be cut after any byte.
class VarintReader {
 public:
  // Consumes from the front of `input`. Null if that runs out first.
  std::optional<uint64_t> read(wire::Bytes& input) {
    while (!input.empty()) {
      const uint8_t byte = input.front();
      input = input.subspan(1);
      if (left_ == 0) {
        left_ = 1 << (byte >> 6);
        value_ = byte & 0x3f;
      } else {
        value_ = value_ << 8 | byte;
      }
      if (--left_ == 0) return value_;
    }
    return std::nullopt;
  }
  bool has_begun() const { return left_ > 0; }

 private:
  uint64_t value_ = 0;
  uint8_t left_ = 0;
};

// Splits a stream into frames (RFC 9114 §7.1), without copying or buffering their payloads.
class FrameReader {
 public:
  // As much of one frame's payload as has arrived, which may be none.
  struct Piece {
    FrameType type;
    wire::Bytes data;
    uint64_t remaining;  // of the frame, after this piece
    bool first;

    bool last() const { return remaining == 0; }
  };

  // Consumes from the front of `input`. Null once that has run out.
  std::optional<Piece> next(wire::Bytes& input) {
    const bool first = part_ != Part::payload;
    if (part_ == Part::type) {
      const auto type = integer_.read(input);
      if (!type) return std::nullopt;
      type_ = FrameType{*type};
      part_ = Part::length;
    }
    if (part_ == Part::length) {
      const auto length = integer_.read(input);
      if (!length) return std::nullopt;
      remaining_ = *length;
    } else if (input.empty()) {
      return std::nullopt;
    }
    const wire::Bytes data = input.first(std::min<uint64_t>(remaining_, input.size()));
    input = input.subspan(data.size());
    remaining_ -= data.size();
    part_ = remaining_ > 0 ? Part::payload : Part::type;
    return Piece{type_, data, remaining_, first};
  }

  bool between_frames() const { return part_ == Part::type && !integer_.has_begun(); }

 private:
  enum class Part : uint8_t { type, length, payload };

  VarintReader integer_;
  FrameType type_{};
  uint64_t remaining_ = 0;
  Part part_ = Part::type;
};

}  // namespace quicedge::http::h3
