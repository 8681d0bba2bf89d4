#pragma once

#include "balancer/health.h"

namespace quicedge::balancer {

// One address of one pool. It lasts through reloads for as long as the pool has that address.
struct Backend {
  Backend(ServerAddress resolved, std::string host_name)
      : address(std::move(resolved)), host(std::move(host_name)), label(address.to_string()) {}

  const ServerAddress address;  // never a name
  const std::string host;       // the name that led here, or the address without a port
  const std::string label;

  CheckedHealth health;
  std::atomic<uint64_t> skipped_checks{0};

  // For the operator, not for the workers: they write here after a failure and never read.
  struct alignas(64) Troubles {
    std::atomic<uint64_t> count{0};
    std::atomic<const char*> latest{""};  // static text
    std::atomic<base::Instant> ejected_until{base::Instant::min()};
  } troubles;
};

}  // namespace quicedge::balancer
