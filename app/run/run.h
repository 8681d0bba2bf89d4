#pragma once

#include "app/command.h"

namespace quicedge::app {

// Serves until a signal ends it. SIGHUP reloads, SIGTERM drains, and SIGINT stops at once.
Exit run(const std::string& file);

}  // namespace quicedge::app
