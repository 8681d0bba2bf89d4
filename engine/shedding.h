#pragma once

#include "engine/budget.h"
#include "engine/stats.h"

namespace quicedge::engine {

// A connection of any kind, which can be closed for its memory.
class Sheddable {
 public:
  // Null unless the connection is open.
  virtual const Account* account() const = 0;
  // Frees its memory at once. The object itself lasts.
  virtual void shed(Ending cause) = 0;

 protected:
  ~Sheddable() = default;
};

// Closes the heaviest of one worker's connections while a limit on memory is exceeded. Every worker
// does the same.
void shed_memory(std::span<Sheddable* const> connections, const Budget& budget,
                 const BudgetSettings& limits);

}  // namespace quicedge::engine
