#pragma once

#include <atomic>
#include <memory>

#include "crypto/random.h"
#include "wire/instant.h"

namespace quicedge::crypto {

// Remembers the ClientHellos whose early data was accepted (RFC 8446 §8.2).
//
// All workers write to one filter, without locks: a replay from another port lands on another
// worker, so a filter of each worker's own would let it through.
class ReplayFilter {
 public:
  // BoringSSL refuses early data whose ticket age is off by over 60 seconds, either way.
  static constexpr std::chrono::seconds kWindow{122};

  explicit ReplayFilter(size_t capacity = size_t{1} << 20);

  // True at most once within the window for one value. False too where there is no room for it.
  bool first_use(wire::Bytes client_random, wire::Instant now);

 private:
  // A slot holds 40 bits of the hash and the low 24 bits of the second; zero is empty.
  struct alignas(64) Bucket {
    std::array<std::atomic<uint64_t>, 8> slots;
  };

  KeyedHash hash_;
  std::vector<Bucket> buckets_;
};

}  // namespace quicedge::crypto
