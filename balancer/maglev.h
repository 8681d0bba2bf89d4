#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "wire/bytes.h"

namespace quicedge::balancer {

// Unkeyed, so that all workers and instances agree. Do not use it for hash tables whose keys a
// client chooses.
uint64_t stable_hash(wire::Bytes bytes, uint64_t seed = 0);

// Consistent hashing with weights (Eisenbud and others, NSDI 2016, §3.4). The table depends on the
// names and weights alone, not on their order. Building one takes milliseconds: not on a worker.
class Maglev {
 public:
  struct Member {
    std::string name;
    unsigned weight = 1;

    bool operator==(const Member&) const = default;
  };

  Maglev() = default;
  // At most 65,535 members. If `previous` has the same, the two share their table.
  explicit Maglev(std::vector<Member> members, const Maglev* previous = nullptr);

  // The index of the member for `hash`. The keys of a member that is not `usable` spread over the
  // others, and no other key moves.
  template <typename Usable>
  std::optional<size_t> find(uint64_t hash, Usable usable) const {
    size_t slot = hash % kSlots;
    const size_t step = (hash >> 32) % (kSlots - 1) + 1;
    for (size_t probe = 0; table_ && probe < kProbes; ++probe, slot = (slot + step) % kSlots) {
      if (usable(size_t{table_[slot]})) return table_[slot];
    }
    for (size_t i = 0; i < members_.size(); ++i) {
      const size_t member = members_[(slot + i) % members_.size()];
      if (usable(member)) return member;
    }
    return std::nullopt;
  }

 private:
  static constexpr size_t kSlots = 65'537;  // prime, so that every step visits every slot
  static constexpr size_t kProbes = 32;

  void fill_table();

  std::vector<Member> given_;
  std::shared_ptr<const uint16_t[]> table_;  // null where there is no choice to make
  std::vector<uint16_t> members_;            // those with a weight, by name
};

}  // namespace quicedge::balancer
