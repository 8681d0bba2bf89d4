#pragma once

#include <condition_variable>
#include <map>
#include <thread>

#include "proxy/services.h"

namespace quicedge::proxy {

// Resolves the host names among the pools' servers, again whenever their TTL ends, and
// gives their addresses to the PoolSet.
class Resolver {
 public:
  Resolver(balancer::PoolSet& pools, LookUp look_up);

  // Follows the names of these pools from now on. Waits for the first lookup of each new name
  // that is not in `resolved`.
  void configure(const std::vector<std::shared_ptr<balancer::Pool>>& pools,
                 balancer::HostAddresses resolved);

 private:
  struct Name {
    std::vector<balancer::Target> addresses;  // sorted; the last that a look-up found
    base::Duration interval{};
    base::Instant due = base::kNever;
    bool failing = false;
    bool unpublished = false;  // stays set if memory runs out meanwhile
  };

  void run(const std::stop_token& stop);
  void publish(const std::string& host, balancer::Resolution found);
  // Says whether the addresses changed.
  static bool update(const std::string& host, Name& name, balancer::Resolution found);

  balancer::PoolSet& pools_;
  LookUp look_up_;
  std::mutex mutex_;
  std::condition_variable_any wake_;
  bool reconfigured_ = false;
  std::map<std::string, Name> names_;
  std::jthread thread_;
};

}  // namespace quicedge::proxy
