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

Maglev::Maglev(std::vector<Member> members, const Maglev* previous) : given_(std::move(members)) {
  for (size_t index = 0; index < given_.size(); ++index) {
    if (given_[index].weight > 0) members_.push_back(static_cast<uint16_t>(index));
  }
  std::ranges::sort(members_, {}, [&](size_t index) { return given_[index].name; });
  if (previous != nullptr && previous->given_ == given_) {
    table_ = previous->table_;
  } else if (members_.size() > 1) {
    fill_table();
  }
}

void Maglev::fill_table() {
  const unsigned heaviest = std::ranges::max(given_, {}, &Member::weight).weight;
  // Each member walks the slots in an order of its own, and in its turn claims the next free one.
  struct Walk {
    uint16_t member;
    size_t slot;
    size_t step;
    unsigned credit = 0;
  };
  std::vector<Walk> walks;
  for (const uint16_t member : members_) {
    const wire::Bytes name = wire::as_bytes(given_[member].name);
    walks.push_back(
        {member, stable_hash(name, 1) % kSlots, stable_hash(name, 2) % (kSlots - 1) + 1});
  }

  constexpr uint16_t kFree = 0xffff;
  auto table = std::make_shared<uint16_t[]>(kSlots, kFree);
  for (size_t free = kSlots; free > 0;) {
    for (Walk& walk : walks) {
      walk.credit += given_[walk.member].weight;
      if (walk.credit < heaviest || free == 0) continue;
      walk.credit -= heaviest;
      while (table[walk.slot] != kFree) walk.slot = (walk.slot + walk.step) % kSlots;
      table[walk.slot] = walk.member;
      --free;
    }
  }
  table_ = std::move(table);
}

}  // namespace quicedge::balancer
