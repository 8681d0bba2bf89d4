#include "crypto/replay_filter.h"
#include <stdexcept>

namespace quicedge::crypto {
namespace {

constexpr uint64_t kTimeBits = (1 << 24) - 1;

}  // namespace

ReplayFilter::ReplayFilter(size_t capacity)
    : memory_(sizeof(Header) + std::max<size_t>(capacity / 8, 1) * sizeof(Bucket)) {
  KeyedHash::Key& key = std::construct_at(&header())->key;
  fill_random({reinterpret_cast<uint8_t*>(key.data()), sizeof key});
}

ReplayFilter::ReplayFilter(base::Descriptor shared) : memory_(std::move(shared)) {
  if (memory_.bytes().size() < sizeof(Header) + sizeof(Bucket)) {
    throw std::runtime_error("the 0-RTT replay filter is too small");
  }
}

std::span<ReplayFilter::Bucket> ReplayFilter::buckets() const {
  const wire::MutableBytes rest = memory_.bytes().subspan(sizeof(Header));
  return {reinterpret_cast<Bucket*>(rest.data()), rest.size() / sizeof(Bucket)};
}

bool ReplayFilter::first_use(wire::Bytes client_random, base::Instant now) {
  const uint64_t hash = KeyedHash(header().key)(client_random);
  auto& slots = buckets()[(hash & kTimeBits) % buckets().size()].slots;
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
  const base::Duration before = header().wall_ahead.load();
  if (before > ahead + kJitter) {
    // Written first, so that a worker which sees the new offset sees this too.
    const base::Instant from = std::max(header().distrust_until.load(), now.steady + kWindow);
    header().distrust_until =
        std::min(from + (before - ahead), now.steady + kWindow + kLongestStep);
    header().wall_ahead = ahead;
  } else if (before < ahead - kJitter) {
    header().wall_ahead = ahead;
  }
  return now.steady >= header().distrust_until.load();
}

}  // namespace quicedge::crypto
