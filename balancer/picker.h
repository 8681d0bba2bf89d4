#pragma once

#include <cstdint>
#include <optional>
#include <vector>

namespace quicedge::balancer {

// One worker's turn-taking among a pool's servers. `usable` and `load` take a server's index.
class Picker {
 public:
  Picker() = default;
  explicit Picker(const std::vector<unsigned>& weights) {
    for (const unsigned weight : weights) seats_.push_back({weight});
  }

  // Each turn, every server earns its weight and the richest pays for all. A heavy server's turns
  // are thus spread among the others', not bunched.
  template <typename Usable>
  std::optional<size_t> round_robin(Usable usable) {
    std::optional<size_t> richest;
    int64_t earned = 0;
    for (size_t index = 0; index < seats_.size(); ++index) {
      Seat& seat = seats_[index];
      if (seat.weight == 0 || !usable(index)) continue;
      seat.credit += seat.weight;
      earned += seat.weight;
      if (!richest || seat.credit > seats_[*richest].credit) richest = index;
    }
    if (richest) seats_[*richest].credit -= earned;
    return richest;
  }

  // The least load for its weight. Equals take turns.
  template <typename Usable, typename Load>
  std::optional<size_t> least_loaded(Usable usable, Load load) {
    const auto lighter = [&](size_t a, size_t b) {
      return load(a) * seats_[b].weight < load(b) * seats_[a].weight;
    };
    std::optional<size_t> least;
    for (size_t index = 0; index < seats_.size(); ++index) {
      if (seats_[index].weight == 0 || !usable(index)) continue;
      if (!least || lighter(index, *least)) least = index;
    }
    if (!least) return std::nullopt;
    return round_robin([&](size_t index) { return !lighter(*least, index) && usable(index); });
  }

 private:
  struct Seat {
    unsigned weight;
    int64_t credit = 0;
  };
  std::vector<Seat> seats_;
};

}  // namespace quicedge::balancer
