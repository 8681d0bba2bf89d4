#include "crypto/replay_filter.h"

namespace quicedge::crypto {
namespace {

constexpr uint64_t kTimeBits = (1 << 24) - 1;

}  // namespace

ReplayFilter::ReplayFilter(size_t capacity) : buckets_(std::max<size_t>(capacity / 8, 1)) {}

bool ReplayFilter::first_use(wire::Bytes client_random, base::Instant now) {
  const uint64_t hash = hash_(client_random);
  auto& slots = buckets_[(hash & kTimeBits) % buckets_.size()].slots;
  const uint64_t second = now.time_since_epoch() / std::chrono::seconds(1);
  const uint64_t entry = (hash & ~kTimeBits) | (second & kTimeBits);

  // Another worker's clock reading may be a little ahead of ours.
  const auto live = [&](uint64_t slot) {
    return slot != 0 && ((second + 1 - slot) & kTimeBits) <= uint64_t{kWindow.count()} + 1;
  };
  const auto copies = [&] {
    return std::ranges::count_if(
        slots, [&](uint64_t slot) { return live(slot) && (slot ^ entry) <= kTimeBits; });
  };

  if (copies() > 0) return false;
  for (auto& slot : slots) {
    uint64_t old = slot.load();
    // If two workers race to insert the same value, the later writer sees both copies.
    if (!live(old) && slot.compare_exchange_strong(old, entry)) return copies() == 1;
  }
  return false;
}

bool ReplayFilter::trusts_clock(const base::Now& now) {
  constexpr std::chrono::seconds kJitter{1};  // the two clocks are not read at once
  const base::Duration ahead = now.wall.time_since_epoch() - now.steady.time_since_epoch();
  const base::Duration before = wall_ahead_.load();
  if (before > ahead + kJitter) {
    // Written first, so that a worker which sees the new offset sees this too.
    const base::Instant from = std::max(distrust_until_.load(), now.steady + kWindow);
    distrust_until_ = std::min(from + (before - ahead), now.steady + kWindow + kLongestStep);
    wall_ahead_ = ahead;
  } else if (before < ahead - kJitter) {
    wall_ahead_ = ahead;
  }
  return now.steady >= distrust_until_.load();
}

}  // namespace quicedge::crypto
