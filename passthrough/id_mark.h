#pragma once

#include <cstring>

#include "wire/connection_id.h"

namespace quicedge::passthrough {

// A connection ID in 8 bytes: its first four, its length, and 27 bits mixed from the rest. Anyone
// who can make two marks collide has seen the ID, and could as well send the ID itself.
class IdMark {
 public:
  // Shorter IDs collide too often to route by, and have no mark.
  static constexpr size_t kMinSize = 4;
  static constexpr size_t kMaxSize = wire::ConnectionId::kMaxSize;

  IdMark() = default;
  explicit IdMark(wire::Bytes id) : IdMark(id, id.size()) {}
  // Of the first `size` bytes, for a short header, which does not give the ID's length.
  IdMark(wire::Bytes bytes, size_t size) {
    if (size < kMinSize || size > std::min(kMaxSize, bytes.size())) return;
    const uint8_t* id = bytes.data();
    uint64_t rest = load<uint32_t>(id + size - 4);
    if (size > 8) rest = rest * kOdd + load<uint64_t>(id + std::min<size_t>(size - 8, 4));
    if (size > 16) rest = rest * kOdd + load<uint32_t>(id + 12);
    value_ = load<uint32_t>(id) | uint64_t{size} << 32 | ((rest ^ rest >> 32) * kOdd) >> 37 << 37;
  }

  explicit operator bool() const { return value_ != 0; }
  size_t size() const { return value_ >> 32 & 31; }
  // What the marks of every length have in common, for the same bytes.
  uint32_t head() const { return static_cast<uint32_t>(value_); }
  // An upgrade hands these to the new process, so the mixing must stay as it is.
  uint64_t value() const { return value_; }
  uint64_t& value() { return value_; }
  bool begins(wire::Bytes bytes) const { return value_ != 0 && *this == IdMark(bytes, size()); }

  bool operator==(const IdMark&) const = default;

 private:
  static constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;

  template <typename T>
  static T load(const uint8_t* at) {
    T value;
    std::memcpy(&value, at, sizeof value);
    return value;
  }

  uint64_t value_ = 0;
};

}  // namespace quicedge::passthrough
