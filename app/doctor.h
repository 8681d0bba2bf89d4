#pragma once

#include "app/command.h"

namespace quicedge::app {

// Says whether this machine can run the file's dataplane, and how to mend what stands in the way.
Exit doctor(const std::string& file);

}  // namespace quicedge::app
