#include "proxy/rate_limiter.h"

#include <fmt/format.h>

namespace quicedge::proxy {

constexpr auto kRelaxed = std::memory_order_relaxed;

uint64_t RateLimiter::key_for(const balancer::Route& route) const {
  const balancer::RateLimit& limit = *route.rules.rate_limit;
  return hash_(wire::as_bytes(
      fmt::format("{} {} {} {}", limit.requests, limit.per.count(), limit.burst, route.name)));
}

base::Duration RateLimiter::take(uint64_t key, const balancer::RateLimit& limit,
                                 const wire::IpAddress& client, base::Instant now) {
  // One IPv6 host has a whole /64 to choose from.
  const wire::Bytes network = client.bytes().first(client.is_v4() ? 4 : 8);
  Entry& entry = entry_of(hash_(network) ^ key, now);
  const base::Duration step = limit.per / static_cast<int64_t>(limit.requests);
  const base::Instant latest = now + step * static_cast<int64_t>(limit.burst);
  for (base::Instant full_at = entry.full_at.load(kRelaxed);;) {
    const base::Instant next = std::max(full_at, now) + step;
    if (next > latest) return next - latest;
    if (entry.full_at.compare_exchange_weak(full_at, next, kRelaxed)) return {};
  }
}

RateLimiter::Entry& RateLimiter::entry_of(uint64_t owner, base::Instant now) {
  auto& entries = buckets_[owner % buckets_.size()].entries;
  while (true) {
    Entry* idlest = nullptr;
    uint64_t its_owner = 0;
    base::Instant its_time = base::kNever;
    for (Entry& entry : entries) {
      const uint64_t seen = entry.owner.load(kRelaxed);
      if (seen == owner) return entry;
      const base::Instant time = entry.full_at.load(kRelaxed);
      if (idlest == nullptr || time < its_time)
        std::tie(idlest, its_owner, its_time) = std::tuple(&entry, seen, time);
    }
    // If another worker was first, it may have been for the same client.
    if (!idlest->owner.compare_exchange_strong(its_owner, owner, kRelaxed)) continue;
    if (its_time > now) {
      idlest->full_at.store(now, kRelaxed);
      evictions_.fetch_add(1, kRelaxed);
    }
    return *idlest;
  }
}

}  // namespace quicedge::proxy
