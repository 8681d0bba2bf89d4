#include "proxy/proxy.h"

#include "balancer/path.h"
#include "http/fields.h"
#include "http/request.h"
#include "proxy/fixed_response.h"
#include "proxy/placeholders.h"
#include "proxy/rate_limiter.h"
#include "proxy/relay.h"
#include "wire/alpn.h"
#include "wire/host_name.h"

namespace quicedge::proxy {
namespace {

using Match = balancer::RouteTable::RequestMatch;

// As its backend may read it: a WebSocket opens with GET, and some servers ignore the case.
bool has_method(const http::Request& request, std::string_view method) {
  const bool is_websocket = !request.protocol.empty() && request.webtransport == nullptr;
  return http::equal_ignoring_case(is_websocket ? "GET" : std::string_view(request.method), method);
}

bool meets(const http::Request& request, const balancer::Conditions& conditions) {
  const auto is_its_method = [&](const std::string& method) { return has_method(request, method); };
  const auto has_header = [&](const auto& wanted) {
    return std::ranges::any_of(request.fields, [&](const http::Field& field) {
      return field.name == wanted.first && std::ranges::count(wanted.second, field.value) > 0;
    });
  };
  return (conditions.methods.empty() || std::ranges::any_of(conditions.methods, is_its_method)) &&
         std::ranges::all_of(conditions.headers, has_header);
}

// Null if the request goes on as it was written (RFC 9110 §7.7). Dot segments are resolved where
// they matter: a backend that read them another way would serve another route's path.
std::optional<std::string> changed_target(std::string_view target, const Match& match) {
  const auto& replacement = match.route->replace_prefix;
  if (!(match.path_decides || replacement) || !target.starts_with('/')) return std::nullopt;
  const std::string_view path = target.substr(0, target.find('?'));
  auto changed = balancer::without_dot_segments(path);
  if (replacement)
    changed =
        balancer::replace_prefix(changed ? *changed : path, match.route->path_prefix, *replacement);
  if (changed) *changed += target.substr(path.size());
  return changed;
}

// The status that the proxy answers with itself, instead of using the route, or zero.
unsigned own_status(const http::Request& request, const Match& match,
                    const balancer::Routing& routing) {
  if (match.route == nullptr) return match.host_known ? 404 : 421;
  if (match.route->pool) {
    if (http::max_forwards(request) == 0U) return request.method == "OPTIONS" ? 200 : 501;
    const bool is_misplaced =
        request.webtransport != nullptr &&
        routing.pools[*match.route->pool]->settings().protocol != balancer::Protocol::http3;
    return is_misplaced ? 501 : 0;
  }
  const balancer::FixedResponse& response = match.route->respond;
  // A 2xx would tell the client that its WebSocket or session is open.
  if (!request.protocol.empty() && response.status < 300) return 501;
  return response.body.empty() && match.route->rules.error_pages.contains(response.status)
             ? response.status
             : 0;
}

std::array<char, 32> new_request_id(crypto::RandomPool& random) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::array<char, 32> id;
  char* out = id.data();
  for (const uint8_t byte : random.take(id.size() / 2)) {
    *out++ = kDigits[byte >> 4];
    *out++ = kDigits[byte & 15];
  }
  return id;
}

}  // namespace

Proxy::Proxy(base::TimerQueue& timers, wire::Tracer& tracer, unsigned worker,
             ProxyServices& services, std::shared_ptr<const ProxySnapshot> snapshot)
    : context_(std::make_unique<ProxyContext>(timers, tracer, worker,
                                              services.access_log().add_queue())),
      routes_(std::make_shared<WorkerRoutes>()) {
  reconfigure(std::move(snapshot));
}

Proxy::~Proxy() = default;

Match Proxy::find_route(const http::Request& request) const {
  return routes_->snapshot->routing->routes.match_request(
      wire::canonical_host(request.authority), request.path,
      [&](const balancer::Conditions& conditions) { return meets(request, conditions); });
}

// Early data can have a forged source, which would pass an allow list or use up a victim's rate.
bool Proxy::needs_proven_address(const http::Request& request) const {
  const balancer::Rules& rules = routes_->snapshot->served(find_route(request).route).route.rules;
  return !rules.access.is_open() || rules.rate_limit;
}

std::unique_ptr<http::Exchange> Proxy::start(http::Request&& request,
                                             http::Downstream& downstream) {
  ProxyContext& context = *context_;
  const unsigned invalid = http::validate_request(request);
  const bool is_plain = request.https_port != 0;
  const Match match = invalid == 0 && !is_plain ? find_route(request) : Match{};
  const ServedRoute& served = routes_->snapshot->served(match.route);
  if (served.uses_request_id || context.log_format == AccessLogSettings::Format::json) {
    request.id = new_request_id(context.random);
  }
  if (invalid == 0 && is_plain) {
    answer_without_tls(request, downstream);
    return nullptr;
  }
  if (invalid == 0 && refuse(request, served, downstream)) return nullptr;
  if (const unsigned status =
          invalid != 0 ? invalid : own_status(request, match, *routes_->snapshot->routing)) {
    Responder(context, request, downstream, served).send_status(status);
    return nullptr;
  }

  const balancer::Route& route = served.route;
  if (!route.pool && !route.respond.location) {
    return send_fixed_response(context, routes_, served, std::move(request), downstream);
  }
  const auto target = changed_target(request.path, match);
  if (route.pool)
    return std::make_unique<Relay>(context, routes_, served, std::move(request), target,
                                   downstream);
  const std::string location =
      format_location(*route.respond.location, request, target ? *target : request.path);
  Responder(context, request, downstream, served)
      .send_status(route.respond.status, {"location", location});
  return nullptr;
}

// No rule of the site applies here, since an ACME server must get through.
void Proxy::answer_without_tls(const http::Request& request, http::Downstream& downstream) {
  const ProxySnapshot& snapshot = *routes_->snapshot;
  Responder responder(*context_, request, downstream, snapshot.served(nullptr));
  const std::string host = wire::canonical_host(request.authority);
  if (const auto answer = snapshot.acme.answer(host, request.path)) {
    responder.send_body(responder.send_own_head(200, *answer));
    return responder.finish();
  }
  const auto route = snapshot.routing->routes.match_connection(host, std::array{wire::kAlpnHttp3});
  if (route.route == nullptr) return responder.send_status(421);
  const balancer::Template to{
      {"https://", balancer::Placeholder::host,
       request.https_port == 443 ? "" : ":" + std::to_string(request.https_port),
       balancer::Placeholder::path, balancer::Placeholder::query}};
  // Every client knows 301, but some would turn a POST into a GET.
  const bool is_safe = request.method == "GET" || request.method == "HEAD";
  responder.send_status(is_safe ? 301 : 308,
                        {"location", format_location(to, request, request.path)});
}

bool Proxy::refuse(const http::Request& request, const ServedRoute& served,
                   http::Downstream& downstream) {
  const balancer::Rules& rules = served.route.rules;
  const auto answer = [&](Rule rule, const http::Field& extra = {}) {
    Responder(*context_, request, downstream, served).refuse(rule, extra);
    return true;
  };
  if (!rules.access.admits(request.client.address)) return answer(Rule::access);
  if (rules.rate_limit) {
    const base::Duration wait = routes_->snapshot->rate_limiter->take(
        served.rate_key, *rules.rate_limit, request.client.address, context_->now());
    if (wait > base::Duration::zero()) {
      return answer(
          Rule::rate_limit,
          {"retry-after", std::to_string(std::chrono::ceil<std::chrono::seconds>(wait).count())});
    }
  }
  return rules.max_body && http::declared_length(request) > rules.max_body &&
         answer(Rule::max_body);
}

bool Proxy::poll() {
  ProxyContext& context = *context_;
  // With no request in flight and no recent event, the next one can wait a moment.
  const bool due = context.counters.active.value() > 0 || context.now() < context.busy_until ||
                   context.now() >= context.last_collected + std::chrono::microseconds(200);
  if (due && context.poller.watched() > 0) {
    context.last_collected = context.now();
    if (context.poller.collect()) context.busy_until = context.now() + std::chrono::milliseconds(2);
  }
  return context.poller.run_tasks();
}

bool Proxy::is_behind() const {
  return context_->poller.is_behind();
}

base::Poller& Proxy::poller() const {
  return context_->poller;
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
    pool.emplace(*context_, context_->worker, *shared, previous[shared->settings().name]);
  }
  if (!snapshot->compression.empty())
    context_->compressors.use(*snapshot->compression[context_->worker]);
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
  constexpr auto& kClasses = balancer::Traffic::kStatusClasses;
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
  context_->compressors.report(sink);
}

}  // namespace quicedge::proxy
