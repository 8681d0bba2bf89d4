#include "app/admin/site.h"

#include <boost/json.hpp>

#include "app/embedded.h"
#include "wire/drop.h"

namespace quicedge::app {
namespace {

namespace json = boost::json;

const char* to_string(Condition condition) {
  constexpr std::array kNames = {"ready", "draining", "link_down", "stalled"};
  return kNames[static_cast<size_t>(condition)];
}

int64_t to_integer(double number) {
  return static_cast<int64_t>(number);
}

template <typename Items, typename Show>
json::array array_of(const Items& items, Show show) {
  json::array array;
  for (const auto& item : items) array.emplace_back(show(item));
  return array;
}

json::object version_sets(const negotiation::VersionSets& sets) {
  const auto name = [](wire::Version version) { return wire::to_string(version); };
  return {{"acceptable", array_of(sets.acceptable, name)},
          {"offered", array_of(sets.offered, name)},
          {"fully_deployed", array_of(sets.fully_deployed, name)}};
}

json::object dataplane_of(const Overview& overview) {
  const dataplane::Features& features = overview.features;
  return {{"summary", features.to_string()},
          {"driver", name_of(features.driver)},
          {"nic_driver", features.nic_driver},
          {"mac", wire::to_string(overview.mac)},
          {"mtu", features.mtu},
          {"xdp", features.xdp_mode()},
          {"zero_copy", features.zero_copy},
          {"rss", features.rss_mode()},
          {"checksum_offload", features.checksum_offload},
          {"segmentation_offload", features.max_segments > 1},
          {"interrupts", features.interrupts}};
}

json::object totals(const Metrics& metrics) {
  auto frames = metrics.totals_by("device_frames_total", "direction");
  auto bytes = metrics.totals_by("device_bytes_total", "direction");
  return {{"frames_received", to_integer(frames["receive"])},
          {"frames_sent", to_integer(frames["transmit"])},
          {"bytes_received", to_integer(bytes["receive"])},
          {"bytes_sent", to_integer(bytes["transmit"])},
          {"handshakes",
           to_integer(metrics.total("handshakes_total") + metrics.total("tcp_handshakes_total"))},
          {"requests", to_integer(metrics.total("http_requests_total"))},
          {"server_errors", to_integer(metrics.totals_by("http_requests_total", "status")["5xx"])},
          {"version_negotiations", to_integer(metrics.total("version_negotiations_total"))},
          {"retries", to_integer(metrics.total("retries_total"))},
          {"dropped", to_integer(metrics.total("dropped_packets_total"))},
          {"device_dropped", to_integer(metrics.total("device_dropped_frames_total"))}};
}

// One object for each sample: its labels, and its value under `key`.
json::array rows(const Metrics& metrics, std::string_view name, const char* key) {
  return array_of(metrics.samples(name), [&](const auto& sample) {
    json::object row;
    for (const auto& [label, text] : sample.first) row[label] = text;
    row[key] = to_integer(sample.second.value);
    return row;
  });
}

json::array drops(const Metrics& metrics) {
  auto packets = metrics.totals_by("dropped_packets_total", "reason");
  json::array rows;
  for (const wire::DropReason& reason : wire::kDropReasons) {
    const std::string name(reason.name);
    if (packets[name] == 0) continue;
    rows.push_back(json::object{{"reason", name},
                                {"meaning", std::string(reason.meaning)},
                                {"packets", to_integer(packets[name])}});
  }
  return rows;
}

json::array workers(const Metrics& metrics) {
  auto busy = metrics.totals_by("worker_busy_seconds_total", "worker");
  json::array rows;
  for (size_t i = 0, count = busy.size(); i < count; ++i) {
    rows.push_back(json::object{{"busy_seconds", busy[std::to_string(i)]}});
  }
  return rows;
}

double seconds(base::Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

json::object traffic(const balancer::Traffic& counted) {
  const balancer::Traffic::Totals totals = counted.totals();
  json::object statuses;
  for (size_t i = 0; i < totals.responses.size(); ++i)
    statuses[balancer::Traffic::kStatusClasses[i]] = totals.responses[i];
  return {{"requests", totals.requests},
          {"statuses", statuses},
          {"active", totals.active},
          {"request_bytes", totals.request_bytes},
          {"response_bytes", totals.response_bytes},
          {"latency_seconds", seconds(totals.latency)}};
}

json::value last_check(const balancer::Health& health) {
  const auto check = health.last_check();
  if (!check) return nullptr;
  return {{"passed", !check->failure},
          {"result", check->failure ? check->failure->to_string() : "passed"},
          {"seconds", seconds(check->took)}};
}

// "unchecked" is for a server that gets requests, though nothing says that it works.
const char* state_of(const balancer::Health& health, base::Instant now) {
  if (!health.passes_checks() || !health.is_reachable()) return "down";
  if (health.is_ejected(now)) return "ejected";
  if (health.is_drained()) return "drained";
  return health.last_check() ? "up" : "unchecked";
}

json::array backends(const std::vector<balancer::ResolvedPool>& pools, base::Instant now) {
  json::array rows;
  for (const auto& [pool, members] : pools) {
    const auto first_tier = std::ranges::min_element(members->tiers);
    for (size_t i = 0; i < members->servers.size(); ++i) {
      const balancer::Server& server = *members->servers[i];
      const balancer::Health& health = server.health;
      rows.push_back(
          json::object{{"pool", pool->settings().name},
                       {"server", server.label},
                       {"up", health.is_up(now)},
                       {"drained", health.is_drained()},
                       {"state", state_of(health, now)},
                       {"state_seconds", seconds(now - health.state_since(now))},
                       {"weight", members->weights[i]},
                       {"backup", members->tiers[i] > *first_tier},
                       {"max_requests", members->max_requests[i]},
                       {"failures", health.failures()},
                       {"last_failure", health.last_failure()},
                       {"failed_checks", health.failed_checks()},
                       {"last_check", last_check(health)},
                       {"traffic", pool->settings().passes_through() ? json::value()
                                                                     : traffic(server.traffic)}});
    }
  }
  return rows;
}

json::array pools(const std::vector<balancer::ResolvedPool>& all, base::Instant now) {
  return array_of(all, [&](const balancer::ResolvedPool& each) {
    const balancer::PoolSettings& pool = each.pool->settings();
    const size_t up = each.servers_up(now);
    return json::object{
        {"name", pool.name},
        {"state", up == 0                             ? "down"
                  : up < each.members->servers.size() ? "degraded"
                                                      : "up"},
        {"servers", each.members->servers.size()},
        {"servers_up", up},
        {"queued", each.members->state->queued.load()},
        {"traffic", pool.passes_through() ? json::value() : traffic(each.members->state->traffic)}};
  });
}

// Only those that have had a request.
json::array routes(const proxy::ProxySnapshot& snapshot) {
  json::array rows;
  for (const proxy::ServedRoute& served : snapshot.routes) {
    const auto totals = served.state->traffic.totals();
    if (totals.requests + totals.active == 0) continue;
    rows.push_back(
        json::object{{"name", served.route.name}, {"traffic", traffic(served.state->traffic)}});
  }
  return rows;
}

json::object acme_row(const acme::Status& status) {
  return {{"hosts", array_of(status.hosts, std::identity())},
          {"issued", status.issued},
          {"next_attempt", std::chrono::system_clock::to_time_t(status.next_attempt)},
          {"error", status.error}};
}

std::string status_json(const Overview& overview) {
  const Metrics& metrics = overview.metrics;
  const base::Instant now = std::chrono::steady_clock::now();
  const json::object status = {
      {"release", kRelease},
      {"state", to_string(overview.condition)},
      {"uptime_seconds", seconds(overview.uptime)},
      {"device", overview.device},
      {"dataplane", dataplane_of(overview)},
      {"listeners", array_of(overview.listeners, std::mem_fn(&wire::Endpoint::to_string))},
      {"versions", version_sets(overview.versions)},
      {"last_reload_failed", metrics.total("last_reload_failed") > 0},
      {"pending_keys", array_of(overview.pending_keys, std::identity())},
      {"old_processes", to_integer(metrics.total("old_processes"))},
      {"retry_active", metrics.total("retry_active") > 0},
      {"connections", to_integer(metrics.total("connections"))},
      {"totals", totals(metrics)},
      {"version_mix", rows(metrics, "handshakes_total", "handshakes")},
      {"drops", drops(metrics)},
      {"workers", workers(metrics)},
      {"pools", pools(overview.pools, now)},
      {"backends", backends(overview.pools, now)},
      {"routes", routes(*overview.proxy)},
      {"acme", array_of(overview.acme, acme_row)},
      {"certificates", rows(metrics, "certificate_expiry_timestamp_seconds", "expires")}};
  return json::serialize(status) + "\n";
}

}  // namespace

Page AdminSite::operator()(std::string_view path) const {
  if (path == "/ready") {
    const Condition now = condition();
    return {.status = now == Condition::ready ? 200U : 503U,
            .body = std::string(to_string(now)) + "\n"};
  }
  if (path == "/metrics") {
    return {.type = "text/plain; version=0.0.4; charset=utf-8",
            .body = overview().metrics.to_prometheus()};
  }
  if (path == "/status.json") return {.type = "application/json", .body = status_json(overview())};
  if (path == "/status") return {.type = "text/html; charset=utf-8", .body = kStatusPage};
  return {
      .status = 404,
      .body = "Not found. The available paths are /status, /status.json, /metrics and /ready.\n"};
}

}  // namespace quicedge::app
