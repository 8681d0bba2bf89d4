#pragma once

#include <atomic>
#include <memory>

#include "base/instant.h"
#include "base/shared_memory.h"
#include "crypto/random.h"

namespace quicedge::crypto {

// Remembers the ClientHellos whose early data was accepted (RFC 8446 §8.2).
//
// All workers share one lock-free filter: a replay from another port reaches another worker, so
// per-worker filters would let it through. For the same reason, the old and the new process share
// it during an upgrade, so its layout must stay as it is.
class ReplayFilter {
 public:
  // BoringSSL refuses early data whose ticket age is off by over 60 seconds, either way.
  static constexpr std::chrono::seconds kWindow{122};

  explicit ReplayFilter(size_t capacity = size_t{1} << 20);
  // From another process's descriptor(). Both throw std::runtime_error.
  explicit ReplayFilter(base::Descriptor shared);

  int descriptor() const { return memory_.descriptor(); }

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

  struct alignas(64) Header {
    KeyedHash::Key key;
    // The wall clock minus the steady clock, as last seen.
    std::atomic<base::Duration> wall_ahead{base::Duration::min()};
    std::atomic<base::Instant> distrust_until{base::Instant::min()};
  };

  Header& header() const { return *reinterpret_cast<Header*>(memory_.bytes().data()); }
  std::span<Bucket> buckets() const;

  base::SharedMemory memory_;  // the header, then the buckets
};

}  // namespace quicedge::crypto
