#pragma once

#include <thread>

#include "balancer/health_log.h"
#include "edge/settings.h"
#include "passthrough/services.h"
#include "proxy/services.h"

namespace quicedge::edge {

// All that the workers share and that runs off them: the pools in force, the proxy's threads, and
// the thread that logs servers' health. There is one in the process, and it outlives the workers.
class Services {
 public:
  explicit Services(const dataplane::Settings& device);

  // For start-up and every reload: puts these routes and pools in force, and completes `settings`
  // for the workers. If it throws std::runtime_error, nothing has changed. The first call starts
  // the threads, so that they have no more privileges than its caller.
  void configure(balancer::RoutingSettings routing,
                 const std::optional<proxy::AccessLogSettings>& access_log, Settings& settings,
                 const balancer::HostAddresses& resolved = {},
                 const std::string& connection_log = "");
  // A copy of the settings in force, if DNS has since changed a passthrough pool. Otherwise null.
  std::shared_ptr<Settings> with_new_addresses(const Settings& settings);

  balancer::PoolSet& pools() { return pools_; }
  const balancer::PoolSet& pools() const { return pools_; }
  passthrough::PassthroughServices& passthrough() { return passthrough_; }

  // These need a configure() first.
  proxy::ProxyServices& proxy() { return *proxy_; }
  // From any thread but a worker's.
  void report(base::MetricSink& sink) const;

 private:
  void log_health(const std::stop_token& stop);

  void open_connection_log(const std::string& path);

  const unsigned workers_;
  std::optional<base::LogFile> connection_log_;  // from when it is first wanted
  std::vector<std::shared_ptr<base::LogQueue>> connection_log_queues_;
  std::atomic<const base::LogFile*> reported_log_ = nullptr;
  balancer::PoolSet pools_;
  passthrough::PassthroughServices passthrough_;
  std::optional<proxy::ProxyServices> proxy_;
  balancer::HealthLog health_log_;
  std::jthread health_logger_;
};

}  // namespace quicedge::edge
