// The three steps by which a fleet adds or removes a version (RFC 9368 §5).
#pragma once

#include "app/command.h"

namespace quicedge::app {

struct RolloutOptions {
  std::string direction;  // "add" or "remove"
  std::string version;
  std::string config;
  std::string segment_lifetime = "60s";
};

// Prints the next [versions] table, with its instructions as comments.
Exit rollout(const RolloutOptions& options);

}  // namespace quicedge::app
