#include "proxy/services.h"

#include "proxy/access_log.h"
#include "proxy/upstream/health_checker.h"

namespace quicedge::proxy {

ProxyServices::ProxyServices(LookUp look_up)
    : access_log_(std::make_unique<AccessLog>()),
      resolver_(std::make_unique<Resolver>(std::move(look_up))),
      health_checker_(std::make_unique<HealthChecker>(*resolver_)) {}

ProxyServices::~ProxyServices() = default;

std::shared_ptr<const ProxySnapshot> ProxyServices::configure(ProxySettings settings) {
  // First all that can fail.
  Resolver::Pools pools;
  for (balancer::Pool& pool : settings.pools) {
    pools.push_back(std::make_shared<balancer::SharedPool>(std::move(pool)));
  }
  access_log_->open(settings.access_log ? settings.access_log->path : "");

  resolver_->configure(pools);
  health_checker_->wake();

  auto snapshot = std::make_shared<ProxySnapshot>();
  snapshot->routes = balancer::RouteTable(std::move(settings.routes));
  snapshot->pools.assign(pools.begin(), pools.end());
  if (settings.access_log) snapshot->log_format = settings.access_log->format;
  return snapshot;
}

void ProxyServices::report(base::MetricSink& sink) const {
  const base::Instant now = std::chrono::steady_clock::now();
  for (const auto& pool : resolver_->pools()) {
    const auto members = pool->members();
    for (const auto& backend : members->backends) {
      const base::MetricSink::Labels labels = {{"pool", pool->settings().name},
                                               {"server", backend->label}};
      const bool up = backend->health.up() && now >= backend->troubles.ejected_until.load();
      sink.gauge("backend_up", "0 if the server fails its checks or a worker has ejected it.",
                 labels, up ? 1 : 0);
      sink.counter("backend_failures_total", "Tries at a request that this server failed.", labels,
                   static_cast<double>(backend->troubles.count));
      sink.counter("backend_checks_skipped_total",
                   "Checks left out for want of our own descriptors or memory.", labels,
                   static_cast<double>(backend->skipped_checks));
    }
  }
  sink.counter("access_log_lost_lines_total", "Access log lines that could not be written.", {},
               static_cast<double>(access_log_->lost_lines()));
}

}  // namespace quicedge::proxy
