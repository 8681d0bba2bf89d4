#pragma once

#include "app/command.h"

namespace quicedge::app {

// Checks that this machine can use the configured device, and prints how to fix each problem.
// Without a file, it prints a [dataplane] section that suits the machine.
Exit doctor(const std::string& file);

}  // namespace quicedge::app
