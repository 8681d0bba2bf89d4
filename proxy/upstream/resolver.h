#pragma once

#include <condition_variable>
#include <map>
#include <thread>

#include "balancer/pool.h"
#include "proxy/services.h"

namespace quicedge::proxy {

// Keeps the members of the current pools in step with their host names, on a thread of its own.
class Resolver {
 public:
  using Pools = std::vector<std::shared_ptr<balancer::SharedPool>>;

  explicit Resolver(LookUp look_up);

  // Gives each its first members, and makes them the current pools.
  void configure(const Pools& pools);
  Pools pools() const;

 private:
  struct Name {
    std::vector<wire::IpAddress> addresses;  // sorted; the last that a look-up found
    base::Duration interval{};
    base::Instant due = base::kNever;
    bool failing = false;
    bool unpublished = false;  // stays set if memory runs out meanwhile
  };

  void run(const std::stop_token& stop);
  // Says whether the addresses changed.
  static bool update(const std::string& host, Name& name, std::vector<wire::IpAddress> found);
  void publish(balancer::SharedPool& pool, const balancer::Members* previous);

  LookUp look_up_;
  mutable std::mutex mutex_;
  std::condition_variable_any wake_;
  bool reconfigured_ = false;
  Pools pools_;
  std::map<std::string, Name> names_;
  std::jthread thread_;
};

}  // namespace quicedge::proxy
