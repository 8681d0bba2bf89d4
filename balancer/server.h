#pragma once

#include "balancer/health.h"

namespace quicedge::balancer {

// One address of one pool. It lasts through reloads for as long as the pool has that address.
struct Server {
  Server(wire::ServerAddress resolved, std::string host_name)
      : address(std::move(resolved)), host(std::move(host_name)), label(address.to_string()) {}

  const wire::ServerAddress address;  // never a name
  const std::string host;             // the name that led here, or the address without a port
  const std::string label;            // for logs and metrics
  Health health;
};

}  // namespace quicedge::balancer
