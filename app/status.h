#pragma once

#include "app/command.h"

namespace quicedge::app {

struct StatusOptions {
  std::string address = "127.0.0.1:9464";
  std::string config;  // if given, its [admin] has the address
  bool json = false;
};

// Shows what the status page shows, with rates over one second. Fails unless the edge is ready.
Exit status(const StatusOptions& options);

}  // namespace quicedge::app
