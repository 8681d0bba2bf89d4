#pragma once

#include "app/command.h"

namespace quicedge::app {

struct InspectOptions {
  std::string capture = "-";  // which is standard input
  std::string config;         // may be empty
  bool json = false;
};

// Shows how the listener would answer each connection attempt in a capture.
Exit inspect(const InspectOptions& options);

}  // namespace quicedge::app
