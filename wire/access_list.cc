#include "wire/access_list.h"

#include "wire/reader.h"

namespace quicedge::wire {
namespace {

__uint128_t to_number(const IpAddress& address) {
  Reader halves(address.octets);
  const __uint128_t high = halves.u64();
  return high << 64 | halves.u64();
}

}  // namespace

PrefixSet::PrefixSet(const std::vector<Prefix>& prefixes) {
  std::array<std::vector<Range>, 2> listed;
  for (const auto& [network, bits] : prefixes) {
    const size_t fixed = network.is_v4() ? 96 + bits : bits;
    const __uint128_t hosts = fixed < 128 ? ~__uint128_t{0} >> fixed : 0;
    listed[network.is_v4()].push_back({to_number(network), to_number(network) | hosts});
  }
  for (size_t family = 0; family < listed.size(); ++family) {
    std::ranges::sort(listed[family], {}, &Range::first);
    std::vector<Range>& merged = ranges_[family];
    for (const Range& range : listed[family]) {
      if (merged.empty() || range.first > merged.back().last) merged.push_back(range);
      merged.back().last = std::max(merged.back().last, range.last);
    }
  }
}

bool PrefixSet::contains(const IpAddress& address) const {
  const std::vector<Range>& ranges = ranges_[address.is_v4()];
  const __uint128_t number = to_number(address);
  const auto found = std::ranges::lower_bound(ranges, number, {}, &Range::last);
  return found != ranges.end() && found->first <= number;
}

}  // namespace quicedge::wire
