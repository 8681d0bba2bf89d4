#pragma once

#include "app/command.h"

namespace quicedge::app {

struct InspectOptions {
  std::string capture = "-";  // which is standard input
  std::string config;         // may be empty
  bool json = false;
};

// Says what the listener makes of each first flight in a capture.
Exit inspect(const InspectOptions& options);

}  // namespace quicedge::app
