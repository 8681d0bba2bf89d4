#pragma once

#include <thread>

#include "balancer/health_scheduler.h"
#include "balancer/pool_set.h"
#include "http/client.h"

namespace quicedge::proxy {

// The thread that runs the active checks of all HTTP pools.
class HealthChecker {
 public:
  explicit HealthChecker(balancer::PoolSet& pools);
  ~HealthChecker();

 private:
  void wake() const;
  void run(const std::stop_token& stop);
  void follow_pools();

  balancer::PoolSet& pools_;
  base::Descriptor wake_;
  bool pools_changed_ = false;
  base::TimerQueue timers_;
  http::ClientContext context_{timers_};
  balancer::HealthScheduler scheduler_;
  std::jthread thread_;
};

}  // namespace quicedge::proxy
