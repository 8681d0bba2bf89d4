#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::crypto {

void fill_random(wire::MutableBytes out);

// Random bytes for values that go on the wire, drawn from BoringSSL a page at a time.
class RandomPool {
 public:
  // `count` is at most a few hundred. The view is valid until the next call.
  wire::Bytes take(size_t count) {
    if (count > left_) [[unlikely]] {
      fill_random(pool_);
      left_ = pool_.size();
    }
    left_ -= count;
    return wire::Bytes(pool_).subspan(left_, count);
  }

 private:
  std::array<uint8_t, 4096> pool_;
  size_t left_ = 0;
};

// SipHash under a random key, for tables whose keys a client picks.
class KeyedHash {
 public:
  using Key = std::array<uint64_t, 2>;

  KeyedHash();
  explicit KeyedHash(const Key& key) : key_(key) {}
  uint64_t operator()(wire::Bytes bytes) const;

 private:
  Key key_{};
};

}  // namespace quicedge::crypto
