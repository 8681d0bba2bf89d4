#pragma once

#include "app/command.h"

namespace quicedge::app {

// Checks that this machine can use the configured device, and prints how to fix each problem.
Exit doctor(const std::string& file);

}  // namespace quicedge::app
