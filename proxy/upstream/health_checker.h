#pragma once

#include "proxy/upstream/health_probe.h"
#include "proxy/upstream/resolver.h"

namespace quicedge::proxy {

// Runs the active checks of the resolver's backends, on a thread of its own. It also logs the
// failures that workers meet, since they may not wait on a log themselves.
class HealthChecker {
 public:
  explicit HealthChecker(const Resolver& resolver);

  // To take up new pools at once.
  void wake();

 private:
  struct Watch {
    std::shared_ptr<balancer::Backend> backend;
    std::unique_ptr<HealthProbe> probe;
    uint64_t troubles_logged = 0;
    base::Instant quiet_until = base::Instant::min();
  };

  void run(const std::stop_token& stop);
  void follow_pools();
  void tend(Watch& watch, const std::shared_ptr<const balancer::SharedPool>& pool);

  const Resolver& resolver_;
  base::Descriptor wake_;
  base::TimerQueue timers_;
  base::Poller poller_{timers_};
  base::Timer rounds_{timers_, [this] { follow_pools(); }};
  std::map<const balancer::Backend*, Watch> watches_;
  std::jthread thread_;
};

}  // namespace quicedge::proxy
