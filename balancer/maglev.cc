#include "balancer/maglev.h"

namespace quicedge::balancer {

uint64_t stable_hash(wire::Bytes bytes, uint64_t seed) {
  // FNV-1a, and then SplitMix64's finaliser to spread its weak high bits.
  uint64_t hash = 0xcbf29ce484222325 ^ seed;
  for (const uint8_t byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  hash = (hash ^ hash >> 30) * 0xbf58476d1ce4e5b9;
  hash = (hash ^ hash >> 27) * 0x94d049bb133111eb;
  return hash ^ hash >> 31;
}

Maglev::Maglev(const std::vector<Member>& members) {
  unsigned heaviest = 0;
  for (size_t index = 0; index < members.size(); ++index) {
    if (members[index].weight > 0) members_.push_back(static_cast<uint16_t>(index));
    heaviest = std::max(heaviest, members[index].weight);
  }
  if (members_.empty()) return;
  std::ranges::sort(members_, {}, [&](size_t index) { return members[index].name; });

  // Each member walks the slots in an order of its own, and in its turn claims the next free one.
  struct Walk {
    uint16_t member;
    size_t slot;
    size_t step;
    unsigned credit = 0;
  };
  std::vector<Walk> walks;
  for (const uint16_t member : members_) {
    const wire::Bytes name = wire::as_bytes(members[member].name);
    walks.push_back(
        {member, stable_hash(name, 1) % kSlots, stable_hash(name, 2) % (kSlots - 1) + 1});
  }

  constexpr uint16_t kFree = 0xffff;
  table_.assign(kSlots, kFree);
  for (size_t free = kSlots; free > 0;) {
    for (Walk& walk : walks) {
      walk.credit += members[walk.member].weight;
      if (walk.credit < heaviest || free == 0) continue;
      walk.credit -= heaviest;
      while (table_[walk.slot] != kFree) walk.slot = (walk.slot + walk.step) % kSlots;
      table_[walk.slot] = walk.member;
      --free;
    }
  }
}

}  // namespace quicedge::balancer
