#include "proxy/services.h"

#include "base/log_file.h"
#include "proxy/compression/thread.h"
#include "proxy/rate_limiter.h"
#include "proxy/upstream/health_checker.h"
#include "proxy/upstream/resolver.h"

namespace quicedge::proxy {
namespace {

bool uses_request_id(const balancer::Route& route) {
  constexpr auto kId = balancer::Placeholder::request_id;
  const auto has_id = [](const auto& header) { return header.second.uses(kId); };
  return std::ranges::any_of(route.rules.request_headers.format, has_id) ||
         std::ranges::any_of(route.rules.response_headers.format, has_id) ||
         (route.respond.location && route.respond.location->uses(kId));
}

}  // namespace

ProxyServices::ProxyServices(balancer::PoolSet& pools, LookUp look_up)
    : workers_(pools.workers()),
      access_log_(std::make_unique<base::LogFile>("the access log", "access_log.path")),
      resolver_(std::make_unique<Resolver>(pools, std::move(look_up))),
      health_checker_(std::make_unique<HealthChecker>(pools)) {}

ProxyServices::~ProxyServices() = default;

std::shared_ptr<const ProxySnapshot> ProxyServices::configure(
    std::shared_ptr<const balancer::Routing> routing,
    const std::optional<AccessLogSettings>& access_log, const balancer::HostAddresses& resolved) {
  auto snapshot = std::make_shared<ProxySnapshot>(std::move(routing));
  if (access_log) snapshot->log_format = access_log->format;
  add_routes(*snapshot);
  access_log_->open(access_log ? access_log->path : "");
  resolver_->configure(snapshot->routing->pools, resolved);

  routes_.clear();
  for (const ServedRoute& served : snapshot->routes) routes_[served.route.name] = served.state;
  return snapshot;
}

void ProxyServices::add_routes(ProxySnapshot& snapshot) {
  const auto add = [&](const balancer::Route& route) {
    const auto known = routes_.find(route.name);
    ServedRoute& served = snapshot.routes.emplace_back(
        route, known != routes_.end() ? known->second : std::make_shared<RouteState>(workers_));
    served.uses_request_id = uses_request_id(route);
    if (route.rules.rate_limit) {
      if (!rate_limiter_) rate_limiter_ = std::make_unique<RateLimiter>();
      served.rate_key = rate_limiter_->key_for(route);
    }
    while (route.rules.compression && compression_.size() < workers_) {
      compression_.push_back(std::make_unique<CompressionThread>());
    }
  };
  std::ranges::for_each(snapshot.routing->routes.routes(), add);
  add(snapshot.routing->unrouted);
  snapshot.rate_limiter = rate_limiter_.get();
  if (compression_.size() < workers_) return;
  for (const auto& thread : compression_) snapshot.compression.push_back(thread.get());
}

void ProxySnapshot::report(base::MetricSink& sink) const {
  for (const ServedRoute& served : routes) {
    const balancer::Rules& rules = served.route.rules;
    const base::Label name{"route", served.route.name};
    served.state->traffic.report(sink, "route", name);
    const std::array has_rule = {!rules.access.is_open(), rules.rate_limit.has_value(),
                                 rules.max_body.has_value()};
    for (size_t i = 0; i < has_rule.size(); ++i) {
      if (!has_rule[i] || served.route.passthrough) continue;
      sink.counter("route_refusals_total", "Requests that a rule of their route refused.",
                   {name, {"rule", kRuleNames[i]}}, served.state->refusals[i]);
    }
  }
  sink.counter("rate_limit_evictions_total",
               "Clients whose request counts were forgotten, since the table was full.", {},
               rate_limiter != nullptr ? rate_limiter->evictions() : 0);
}

void ProxyServices::report(base::MetricSink& sink) const {
  sink.counter("access_log_lost_lines_total", "Access log lines that could not be written.", {},
               static_cast<double>(access_log_->lost_lines()));
}

}  // namespace quicedge::proxy
