#include "proxy/proxy.h"

#include "balancer/path.h"
#include "http/request.h"
#include "proxy/relay.h"
#include "wire/host_name.h"

namespace quicedge::proxy {
namespace {

// A route's own response, when it is too long to be sent at once.
class LongResponse final : public http::Exchange {
 public:
  LongResponse(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes,
               const balancer::Route& route, http::Request&& request, http::Downstream& downstream)
      : routes_(std::move(routes)),
        request_(std::move(request)),
        downstream_(downstream),
        responder_(context, request_, downstream, &route),
        rest_(responder_.send_own_head(route.respond.status, route.respond.body)) {
    on_send_room();
  }

  void on_body(wire::Bytes data) override { downstream_.release(data.size()); }
  void on_end(const http::Fields&) override {}
  void on_send_room() override {
    while (!rest_.empty() && downstream_.send_room() > 0) {
      const std::string_view part = rest_.substr(0, downstream_.send_room());
      responder_.send_shared_body(part, routes_);
      rest_.remove_prefix(part.size());
    }
    if (rest_.empty() && !responder_.ended()) responder_.finish();
  }

 private:
  std::shared_ptr<WorkerRoutes> routes_;  // owns the route
  http::Request request_;
  http::Downstream& downstream_;
  Responder responder_;
  std::string_view rest_;
};

// A request goes on as it was written (RFC 9110 §7.7), unless its dot segments chose the route: a
// backend that read them another way would serve another route's path.
std::optional<std::string> resolved_target(std::string_view target) {
  const std::string_view path = target.substr(0, target.find('?'));
  auto resolved = balancer::without_dot_segments(path);
  if (resolved) *resolved += target.substr(path.size());
  return resolved;
}

// The status that the proxy answers with itself, instead of using the route, or zero.
unsigned own_status(const http::Request& request, const balancer::RouteTable::RequestMatch& match) {
  if (match.route == nullptr) return match.host_known ? 404 : 421;
  if (!match.route->pool) {
    // A 2xx would tell the client that its WebSocket is open.
    return !request.protocol.empty() && match.route->respond.status < 300 ? 501 : 0;
  }
  if (http::max_forwards(request) == 0U) return request.method == "OPTIONS" ? 200 : 501;
  return 0;
}

}  // namespace

Proxy::Proxy(base::TimerQueue& timers, wire::Tracer& tracer, unsigned worker,
             ProxyServices& services, std::shared_ptr<const ProxySnapshot> snapshot)
    : worker_(worker),
      context_(std::make_unique<ProxyContext>(timers, tracer, services.access_log().add_queue())),
      routes_(std::make_shared<WorkerRoutes>()) {
  reconfigure(std::move(snapshot));
}

Proxy::~Proxy() = default;

std::unique_ptr<http::Exchange> Proxy::start(http::Request&& request,
                                             http::Downstream& downstream) {
  balancer::RouteTable::RequestMatch match;
  unsigned status = http::validate_request(request);
  if (status == 0) {
    match = routes_->snapshot->routing->routes.match_request(
        wire::canonical_host(request.authority), request.path);
    status = own_status(request, match);
  }
  if (status != 0) {
    Responder(*context_, request, downstream, match.route).send_status(status);
    return nullptr;
  }

  const balancer::Route& route = *match.route;
  if (route.pool) {
    const auto target = match.path_decides ? resolved_target(request.path) : std::nullopt;
    return std::make_unique<Relay>(*context_, routes_, route, std::move(request), target,
                                   downstream);
  }
  if (route.respond.body.size() > downstream.send_room()) {
    return std::make_unique<LongResponse>(*context_, routes_, route, std::move(request),
                                          downstream);
  }
  Responder responder(*context_, request, downstream, &route);
  responder.send_body(responder.send_own_head(route.respond.status, route.respond.body));
  responder.finish();
  return nullptr;
}

bool Proxy::poll() {
  ProxyContext& context = *context_;
  // With no request in flight, an event can only be an idle connection closing, which can wait.
  const bool due = context.counters.active.value() > 0 ||
                   context.now() >= context.last_collected + std::chrono::microseconds(200);
  if (due && context.poller.watched() > 0) {
    context.last_collected = context.now();
    context.poller.collect();
  }
  return context.poller.run_tasks();
}

bool Proxy::is_behind() const {
  return context_->poller.is_behind();
}

int Proxy::wake_descriptor() const {
  return context_->poller.descriptor();
}

uint64_t Proxy::socket_events() const {
  return context_->poller.events();
}

void Proxy::reconfigure(std::shared_ptr<const ProxySnapshot> snapshot) {
  auto routes = std::make_shared<WorkerRoutes>();
  std::map<std::string_view, const WorkerPool*> previous;
  for (const auto& pool : routes_->pools) {
    if (pool) previous[pool->shared().settings().name] = &*pool;
  }
  routes->pools.reserve(snapshot->routing->pools.size());
  for (const auto& shared : snapshot->routing->pools) {
    std::optional<WorkerPool>& pool = routes->pools.emplace_back();
    if (shared->settings().passes_through()) continue;
    pool.emplace(*context_, worker_, *shared, previous[shared->settings().name]);
  }
  context_->log_format = snapshot->log_format;
  routes->snapshot = std::move(snapshot);
  routes_ = std::move(routes);
}

void Proxy::report(base::MetricSink& sink) const {
  const ProxyCounters& counters = context_->counters;
  const auto count = [&](std::string_view name, std::string_view help,
                         base::MetricSink::Labels labels, const base::Counter& counter) {
    sink.counter(name, help, labels, static_cast<double>(counter.value()));
  };
  constexpr std::array kClasses = {"2xx", "3xx", "4xx", "5xx"};
  for (size_t i = 0; i < kClasses.size(); ++i) {
    count("http_requests_total", "Requests answered, by the class of their status.",
          {{"status", kClasses[i]}}, counters.responses[i]);
  }
  count("http_requests_cancelled_total", "Requests whose client left before the response ended.",
        {}, counters.cancelled);
  sink.gauge("http_requests_active", "Requests in flight.", {},
             static_cast<double>(counters.active.value()));
  sink.histogram("http_request_duration_seconds",
                 "From a request's headers until the end of its response was queued.", {},
                 counters.request_duration);
  sink.histogram("backend_response_seconds",
                 "From choosing a backend until its response headers arrived.", {},
                 counters.backend_latency);
  for (size_t i = 0; i < kFailures.size(); ++i) {
    count("proxy_failures_total", "Attempts at a request that failed, by reason.",
          {{"reason", kFailures[i].name}}, counters.failures[i]);
  }
  count("proxy_retries_total", "Attempts at a request after its first.", {}, counters.retries);
  count("backend_connections_opened_total", "Connections opened to backends.", {},
        counters.connections_opened);
  count("backend_connections_reused_total", "Requests sent on a connection that was kept alive.",
        {}, counters.connections_reused);
  constexpr std::string_view kHelp =
      "TLS handshakes with backends, by whether a session was resumed.";
  count("backend_tls_handshakes_total", kHelp, {{"session", "new"}}, context_->full_handshakes);
  count("backend_tls_handshakes_total", kHelp, {{"session", "resumed"}},
        context_->resumed_handshakes);
}

}  // namespace quicedge::proxy
