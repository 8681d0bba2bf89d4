#pragma once

#include "engine/quic/connection.h"

namespace quicedge::engine {

// Closes the heaviest of one worker's connections, while their prefix or the process holds more
// memory than it may. Every worker does the same with its own.
void shed_memory(Connection::Lists& lists, const Budget& budget, const BudgetSettings& limits);

}  // namespace quicedge::engine
