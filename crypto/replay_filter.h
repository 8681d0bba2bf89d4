#pragma once

#include <atomic>
#include <memory>

#include "base/instant.h"
#include "crypto/random.h"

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
  bool first_use(wire::Bytes client_random, base::Instant now);

  // BoringSSL judges that age by the wall clock, so a step back makes ClientHellos fresh again that
  // are forgotten here. False from such a step until it is made up for, and for the window besides.
  bool trusts_clock(const base::Now& now);

 private:
  // A longer step has most likely put a wrong clock right.
  static constexpr std::chrono::hours kLongestStep{24};

  // A slot holds 40 bits of the hash and the low 24 bits of the second; zero is empty.
  struct alignas(64) Bucket {
    std::array<std::atomic<uint64_t>, 8> slots;
  };

  KeyedHash hash_;
  std::vector<Bucket> buckets_;
  std::atomic<base::Duration> wall_ahead_{base::Duration::min()};  // of the steady clock
  std::atomic<base::Instant> distrust_until_{base::Instant::min()};
};

}  // namespace quicedge::crypto
