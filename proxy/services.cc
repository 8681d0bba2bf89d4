#include "proxy/services.h"

#include "base/log_file.h"
#include "proxy/upstream/health_checker.h"
#include "proxy/upstream/resolver.h"

namespace quicedge::proxy {

ProxyServices::ProxyServices(balancer::PoolSet& pools, LookUp look_up)
    : access_log_(std::make_unique<base::LogFile>("the access log", "access_log.path")),
      resolver_(std::make_unique<Resolver>(pools, std::move(look_up))),
      health_checker_(std::make_unique<HealthChecker>(pools)) {}

ProxyServices::~ProxyServices() = default;

std::shared_ptr<const ProxySnapshot> ProxyServices::configure(
    std::shared_ptr<const balancer::Routing> routing,
    const std::optional<AccessLogSettings>& access_log, const balancer::HostAddresses& resolved) {
  access_log_->open(access_log ? access_log->path : "");
  resolver_->configure(routing->pools, resolved);

  auto snapshot = std::make_shared<ProxySnapshot>(std::move(routing));
  if (access_log) snapshot->log_format = access_log->format;
  return snapshot;
}

void ProxyServices::report(base::MetricSink& sink) const {
  sink.counter("access_log_lost_lines_total", "Access log lines that could not be written.", {},
               static_cast<double>(access_log_->lost_lines()));
}

}  // namespace quicedge::proxy
