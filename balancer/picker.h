#pragma once

#include <cstdint>
#include <optional>
#include <vector>

namespace quicedge::balancer {

// One worker's server selection for a pool. `usable` and `load` take a server's index. Both methods
// return null if no usable server has a weight above zero.
class Picker {
 public:
  Picker() = default;
  explicit Picker(const std::vector<unsigned>& weights) {
    for (const unsigned weight : weights) servers_.push_back({weight});
  }

  // Smooth weighted round robin: every server's credit grows by its weight, and the server with the
  // highest credit is picked and loses the total weight. This interleaves a heavy server's turns
  // with the others'.
  template <typename Usable>
  std::optional<size_t> round_robin(Usable usable) {
    std::optional<size_t> best;
    int64_t total_weight = 0;
    for (size_t index = 0; index < servers_.size(); ++index) {
      Entry& server = servers_[index];
      if (server.weight == 0 || !usable(index)) continue;
      server.credit += server.weight;
      total_weight += server.weight;
      if (!best || server.credit > servers_[*best].credit) best = index;
    }
    if (best) servers_[*best].credit -= total_weight;
    return best;
  }

  // Picks the lowest ratio of load to weight. Ties are broken by round robin.
  template <typename Usable, typename Load>
  std::optional<size_t> least_loaded(Usable usable, Load load) {
    const auto lighter = [&](size_t a, size_t b) {
      return load(a) * servers_[b].weight < load(b) * servers_[a].weight;
    };
    std::optional<size_t> least;
    for (size_t index = 0; index < servers_.size(); ++index) {
      if (servers_[index].weight == 0 || !usable(index)) continue;
      if (!least || lighter(index, *least)) least = index;
    }
    if (!least) return std::nullopt;
    return round_robin([&](size_t index) { return !lighter(*least, index) && usable(index); });
  }

 private:
  struct Entry {
    unsigned weight;
    int64_t credit = 0;
  };
  std::vector<Entry> servers_;
};

}  // namespace quicedge::balancer
