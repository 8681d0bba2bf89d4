#pragma once

#include <atomic>
#include <memory>

#include "base/instant.h"
#include "crypto/random.h"

namespace quicedge::crypto {

// Remembers the ClientHellos whose early data was accepted (RFC 8446 §8.2).
//
// All workers share one lock-free filter: a replay from another port reaches another worker, so
// per-worker filters would let it through.
class ReplayFilter {
 public:
  // BoringSSL refuses early data whose ticket age is off by over 60 seconds, either way.
  static constexpr std::chrono::seconds kWindow{122};

  explicit ReplayFilter(size_t capacity = size_t{1} << 20);

  // True at most once per value within the window. Also false if the filter has no room for it.
  bool first_use(wire::Bytes client_random, base::Instant now);

  // BoringSSL checks the ticket age against the wall clock, so after a backward step it would
  // accept ClientHellos that this filter has forgotten. Returns false from such a step until the
  // clock has caught up, and for kWindow after that.
  bool trusts_clock(const base::Now& now);

 private:
  // A longer step is most likely the correction of a wrong clock.
  static constexpr std::chrono::hours kLongestStep{24};

  // A slot holds 40 bits of the hash and the low 24 bits of the second; zero is empty.
  struct alignas(64) Bucket {
    std::array<std::atomic<uint64_t>, 8> slots;
  };

  KeyedHash hash_;
  std::vector<Bucket> buckets_;
  // The wall clock minus the steady clock, as last seen.
  std::atomic<base::Duration> wall_ahead_{base::Duration::min()};
  std::atomic<base::Instant> distrust_until_{base::Instant::min()};
};

}  // namespace quicedge::crypto
