#pragma once

#include "balancer/health.h"
#include "balancer/traffic.h"

namespace quicedge::balancer {

// One address of one pool. It lasts through reloads for as long as the pool has that address.
struct Server {
  Server(wire::ServerAddress resolved, std::string host_name, unsigned workers)
      : address(std::move(resolved)),
        host(std::move(host_name)),
        label(address.to_string()),
        traffic(workers) {}

  const wire::ServerAddress address;  // never a name
  const std::string host;             // the name that led here, or the address without a port
  const std::string label;            // for logs and metrics
  Health health;
  Traffic traffic;
  // How many of its max_requests are taken. Not counted for a server without that limit.
  alignas(64) std::atomic<unsigned> slots_taken{0};
};

}  // namespace quicedge::balancer
