#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::wire {

// A connection ID of a supported QUIC version: at most 20 bytes (RFC 9000 §17.2).
class ConnectionId {
 public:
  static constexpr size_t kMaxSize = 20;

  ConnectionId() = default;
  // Truncates to kMaxSize bytes. Parsers check the size first.
  [[gnu::always_inline]] explicit ConnectionId(Bytes id)
      : size_(static_cast<uint8_t>(std::min(id.size(), kMaxSize))) {
    move_bytes(id.first(size_), data_.data());
  }
  ConnectionId(uint8_t first, Bytes rest)
      : size_(static_cast<uint8_t>(1 + std::min(rest.size(), kMaxSize - 1))), data_{first} {
    move_bytes(rest.first(std::min(rest.size(), kMaxSize - 1)), &data_[1]);
  }

  size_t size() const { return size_; }
  Bytes bytes() const { return {data_.data(), size_}; }

  bool operator==(const ConnectionId&) const = default;

 private:
  uint8_t size_ = 0;
  std::array<uint8_t, kMaxSize> data_{};
};

}  // namespace quicedge::wire
