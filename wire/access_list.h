#pragma once

#include <memory>

#include "wire/address.h"

namespace quicedge::wire {

// Any number of prefixes, searched in logarithmic time.
class PrefixSet {
 public:
  explicit PrefixSet(const std::vector<Prefix>& prefixes);

  bool contains(const IpAddress& address) const;

 private:
  struct Range {
    __uint128_t first, last;
  };

  // For IPv6 and IPv4. Each is sorted, and its ranges do not overlap.
  std::array<std::vector<Range>, 2> ranges_;
};

// Which clients are let in. The sets are shared, since many routes may name one long file.
struct AccessList {
  using Sets = std::vector<std::shared_ptr<const PrefixSet>>;

  Sets allow;  // if there are none, all that are not denied
  Sets deny;

  bool is_open() const { return allow.empty() && deny.empty(); }
  bool admits(const IpAddress& client) const {
    const auto has_client = [&](const auto& set) { return set->contains(client); };
    return std::ranges::none_of(deny, has_client) &&
           (allow.empty() || std::ranges::any_of(allow, has_client));
  }
};

}  // namespace quicedge::wire
