#pragma once

#include <cstdint>

#include "base/pages.h"

namespace quicedge::passthrough {

// Flows are numbered from one.
using FlowNumber = uint32_t;
inline constexpr FlowNumber kNoFlow = 0;

// From a hash to the flows that have it, by linear probing. Unlike the libraries' maps, it lets a
// burst prefetch all its slots before reading any.
class FlowIndex {
 public:
  void prefetch(uint32_t hash) const { __builtin_prefetch(&slots_[home(hash)]); }

  // The first flow with this hash that `matches`.
  template <typename Predicate>
  FlowNumber find(uint32_t hash, Predicate matches) const {
    for (size_t at = home(hash); slots_[at].flow != kNoFlow; at = next(at)) {
      if (slots_[at].hash == hash && matches(slots_[at].flow)) return slots_[at].flow;
    }
    return kNoFlow;
  }

  // So that the next few insertions cannot fail.
  void reserve(size_t more) {
    if (count_ + more > slots_.size() / 8 * 5) grow();
  }

  void insert(uint32_t hash, FlowNumber flow) {
    reserve(1);
    ++count_;
    place({hash, flow});
  }

  // It must be there. Later slots move up into the gap, so that none is ever a tombstone.
  void erase(uint32_t hash, FlowNumber flow) {
    size_t gap = home(hash);
    while (slots_[gap].flow != flow || slots_[gap].hash != hash) gap = next(gap);
    for (size_t at = next(gap); slots_[at].flow != kNoFlow; at = next(at)) {
      if (distance(home(slots_[at].hash), at) < distance(gap, at)) continue;
      slots_[std::exchange(gap, at)] = slots_[at];
    }
    slots_[gap] = {};
    --count_;
  }

 private:
  struct Slot {
    uint32_t hash;
    FlowNumber flow;
  };

  // By the high bits, so that growing reads and writes in order.
  size_t home(uint32_t hash) const { return hash * uint64_t{slots_.size()} >> 32; }
  size_t next(size_t at) const { return (at + 1) & (slots_.size() - 1); }
  size_t distance(size_t from, size_t to) const { return (to - from) & (slots_.size() - 1); }

  void place(Slot slot) {
    size_t at = home(slot.hash);
    while (slots_[at].flow != kNoFlow) at = next(at);
    slots_[at] = slot;
  }

  void grow() {
    const base::Pages<Slot> old = std::exchange(slots_, base::Pages<Slot>(2 * slots_.size()));
    for (size_t at = 0; at < old.size(); ++at) {
      if (old[at].flow != kNoFlow) place(old[at]);
    }
  }

  base::Pages<Slot> slots_{1024};
  size_t count_ = 0;
};

}  // namespace quicedge::passthrough
