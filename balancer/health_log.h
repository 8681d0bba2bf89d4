#pragma once

#include <map>

#include "balancer/pool.h"

namespace quicedge::balancer {

// Logs the changes in servers' health. Workers may not wait for a log, so they only record them,
// and another thread calls this a few times a second.
class HealthLog {
 public:
  void update(const std::vector<ResolvedPool>& pools, base::Instant now);

 private:
  struct Logged {
    uint32_t changes = 0;
    uint64_t failures = 0;
    base::Instant quiet_until = base::Instant::min();
    uint64_t round = 0;  // the last in which some pool had the server
  };

  static void log_checks(const std::string& pool, const Server& server, Logged& logged);
  static void log_failures(const std::string& pool, const Server& server, Logged& logged,
                           base::Instant now);

  std::map<std::shared_ptr<const Server>, Logged> servers_;
  uint64_t round_ = 0;
};

}  // namespace quicedge::balancer
