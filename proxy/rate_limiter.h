#pragma once

#include <atomic>

#include "balancer/route.h"
#include "crypto/random.h"

namespace quicedge::proxy {

// The request rates of clients, for all routes and workers, in a table of fixed size and without a
// lock. Each entry is the time at which a client's whole burst is available again (the generic cell
// rate algorithm). When the table is full, the entries nearest to that time are forgotten first.
class RateLimiter {
 public:
  static constexpr size_t kClients = size_t{1} << 19;

  explicit RateLimiter(size_t clients = kClients) : buckets_(clients / kWays) {}

  // Tells the counts of routes apart. It stays the same through a reload that keeps the limit.
  uint64_t key_for(const balancer::Route& route) const;
  // Counts a request and returns zero, or else returns how long the client must wait.
  base::Duration take(uint64_t key, const balancer::RateLimit& limit, const wire::IpAddress& client,
                      base::Instant now);

  // Clients whose entries were taken for others while they still counted.
  uint64_t evictions() const { return evictions_; }

 private:
  static constexpr size_t kWays = 4;

  struct Entry {
    std::atomic<uint64_t> owner{0};
    std::atomic<base::Instant> full_at{};
  };
  struct alignas(64) Bucket {
    std::array<Entry, kWays> entries;
  };

  Entry& entry_of(uint64_t owner, base::Instant now);

  const crypto::KeyedHash hash_;
  std::vector<Bucket> buckets_;
  std::atomic<uint64_t> evictions_{0};
};

}  // namespace quicedge::proxy
