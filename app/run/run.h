#pragma once

#include "app/command.h"

namespace quicedge::app {

// Serves until a signal ends it. SIGHUP reloads, SIGTERM drains, and SIGINT stops at once.
// With `upgrade`, it first takes over from the process at the control socket.
Exit run(const std::string& file, bool upgrade);

}  // namespace quicedge::app
