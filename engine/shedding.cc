#include "engine/shedding.h"

namespace quicedge::engine {
namespace {

struct Holder {
  double weight;
  Sheddable* connection;
};

// Shedding goes below the limit, so that it is not needed again at once.
size_t target_for(size_t limit) {
  return limit / 8 * 7;
}

// The connections to which `weigh` gives a weight, the heaviest first.
std::vector<Holder> heaviest(std::span<Sheddable* const> connections, auto weigh) {
  std::vector<Holder> holders;
  for (Sheddable* connection : connections) {
    const Account* account = connection->account();
    const double weight = account != nullptr ? weigh(*account) : 0;
    if (weight > 0) holders.push_back({weight, connection});
  }
  std::ranges::stable_sort(holders, std::greater(), &Holder::weight);
  return holders;
}

// A connection below its prefix's average stays: the heavier ones are on other workers.
void shed_for_prefixes(std::span<Sheddable* const> connections, size_t limit) {
  const auto weigh = [&](const Account& account) -> double {
    return account.prefix_buffers() > limit ? account.charged().buffers : 0;
  };
  for (const Holder& holder : heaviest(connections, weigh)) {
    const Account& account = *holder.connection->account();
    const size_t total = account.prefix_buffers();
    if (total > target_for(limit) &&
        account.charged().buffers >= total / account.prefix_connections()) {
      holder.connection->shed(Ending::prefix_buffers);
    }
  }
}

// The weight is a product, so that neither a single fast download nor the many light connections
// behind a NAT go before those that are both heavy and many. A worker below its share sheds none.
void shed_for_process(std::span<Sheddable* const> connections, const Budget& budget, size_t limit) {
  size_t own = 0;
  const auto weigh = [&](const Account& account) {
    own += account.charged().memory;
    return static_cast<double>(account.charged().memory) * account.prefix_memory();
  };
  for (const Holder& holder : heaviest(connections, weigh)) {
    if (budget.memory() <= target_for(limit) || own <= target_for(limit) / budget.workers()) break;
    own -= holder.connection->account()->charged().memory;
    holder.connection->shed(Ending::max_memory);
  }
}

}  // namespace

void shed_memory(std::span<Sheddable* const> connections, const Budget& budget,
                 const BudgetSettings& limits) {
  shed_for_prefixes(connections, limits.prefix_buffers);
  if (budget.memory() > limits.max_memory) shed_for_process(connections, budget, limits.max_memory);
}

}  // namespace quicedge::engine
