#pragma once

#include <functional>
#include <set>

#include "balancer/pool_set.h"
#include "base/log_file.h"
#include "base/metrics.h"
#include "proxy/snapshot.h"
#include "proxy/upstream/dns.h"

namespace quicedge::proxy {

class HealthChecker;
class Resolver;

// A call may block, and may outlast its caller.
using LookUp = std::function<balancer::Resolution(const std::string& name)>;
// Looks up several at once, and waits for all.
balancer::HostAddresses look_up_all(const std::set<std::string>& names,
                                    const LookUp& look_up = look_up_name);
std::set<std::string> host_names_in(const std::vector<balancer::PoolSettings>& pools);

// The proxy's work that may block, on threads of its own: resolving names, checking health,
// compressing and writing the access log. There is one in the process, and it outlives every Proxy.
// The threads start here, with the caller's CPU affinity, and take no signals.
class ProxyServices {
 public:
  explicit ProxyServices(balancer::PoolSet& pools, LookUp look_up = look_up_name);
  ~ProxyServices();

  // For start-up and for every reload. Reopens the access log and waits for the addresses of new
  // host names that are not in `resolved`; the caller then gives the pools to the PoolSet. If a
  // file cannot be used, throws std::runtime_error with a sentence for the operator, having changed
  // nothing.
  std::shared_ptr<const ProxySnapshot> configure(std::shared_ptr<const balancer::Routing> routing,
                                                 const std::optional<AccessLogSettings>& access_log,
                                                 const balancer::HostAddresses& resolved = {});

  // From any thread but a worker's.
  void report(base::MetricSink& sink) const;

  base::LogFile& access_log() { return *access_log_; }

 private:
  void add_routes(ProxySnapshot& snapshot);

  const unsigned workers_;
  std::map<std::string, std::shared_ptr<RouteState>> routes_;  // by name
  std::unique_ptr<RateLimiter> rate_limiter_;
  std::vector<std::unique_ptr<CompressionThread>> compression_;
  std::unique_ptr<base::LogFile> access_log_;
  std::unique_ptr<Resolver> resolver_;
  std::unique_ptr<HealthChecker> health_checker_;
};

}  // namespace quicedge::proxy
