#pragma once

#include <memory>

#include "balancer/routing.h"
#include "proxy/acme_answers.h"
#include "proxy/settings.h"

namespace quicedge::proxy {

class CompressionThread;
class RateLimiter;

// The rules by which a route refuses a request.
enum class Rule : uint8_t { access, rate_limit, max_body };
inline constexpr std::array<std::string_view, 3> kRuleNames = {"access", "rate_limit", "max_body"};

// What the workers count for a route. It lasts through reloads for as long as the route's name
// does.
struct RouteState {
  explicit RouteState(unsigned workers) : traffic(workers) {}

  void count_refusal(Rule rule) {
    refusals[static_cast<size_t>(rule)].fetch_add(1, std::memory_order_relaxed);
  }

  balancer::Traffic traffic;
  std::array<std::atomic<uint64_t>, kRuleNames.size()> refusals{};
};

// A route, with what the proxy has prepared for it.
struct ServedRoute {
  const balancer::Route& route;
  std::shared_ptr<RouteState> state;
  uint64_t rate_key = 0;
  bool uses_request_id = false;
};

// One configuration as all workers see it. ProxyServices makes it.
struct ProxySnapshot {
  std::shared_ptr<const balancer::Routing> routing;
  std::optional<AccessLogSettings::Format> log_format;
  std::vector<ServedRoute> routes;  // in the routing's order, and last its `unrouted`
  AcmeAnswers acme;
  // These are ProxyServices' own, and exist once some route has needed them.
  RateLimiter* rate_limiter = nullptr;
  std::vector<CompressionThread*> compression;  // by worker

  const ServedRoute& served(const balancer::Route* route) const {
    return route != nullptr ? routes[route - routing->routes.routes().data()] : routes.back();
  }
  void report(base::MetricSink& sink) const;
};

}  // namespace quicedge::proxy
