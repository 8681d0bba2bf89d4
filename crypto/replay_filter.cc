#include "crypto/replay_filter.h"

namespace quicedge::crypto {
namespace {

constexpr uint64_t kTimeBits = (1 << 24) - 1;

}  // namespace

ReplayFilter::ReplayFilter(size_t capacity) : buckets_(std::max<size_t>(capacity / 8, 1)) {}

bool ReplayFilter::first_use(wire::Bytes client_random, wire::Instant now) {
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
    // Of two workers that race with one value, the later to write sees both copies.
    if (!live(old) && slot.compare_exchange_strong(old, entry)) return copies() == 1;
  }
  return false;
}

}  // namespace quicedge::crypto
