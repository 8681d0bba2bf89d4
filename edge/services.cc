#include "edge/services.h"

#include <condition_variable>

#include "base/service_thread.h"

namespace quicedge::edge {
namespace {

constexpr auto kLogInterval = std::chrono::milliseconds(250);

}  // namespace

Services::Services(const dataplane::Settings& device)
    : workers_(device.workers), pools_(device.workers), passthrough_(device) {}

void Services::configure(balancer::RoutingSettings routing,
                         const std::optional<proxy::AccessLogSettings>& access_log,
                         Settings& settings, const balancer::HostAddresses& resolved,
                         const std::string& connection_log) {
  if (!proxy_) {
    proxy_.emplace(pools_);
    health_logger_ = base::start_service_thread(
        "health-log", [this](const std::stop_token& stop) { log_health(stop); });
  }
  // First all that can fail.
  for (const balancer::PoolSettings& pool : routing.pools) passthrough_.check(pool);
  passthrough_.check(settings.cluster);
  open_connection_log(connection_log);
  if (!connection_log.empty()) settings.connection_log = connection_log_queues_;
  settings.proxy = proxy_->configure(std::make_shared<const balancer::Routing>(std::move(routing)),
                                     access_log, resolved);

  pools_.replace(settings.proxy->routing->pools, settings.engine->secrets);
  settings.passthrough =
      passthrough_.configure(pools_.pools(), settings.engine->secrets, settings.cluster);
}

std::shared_ptr<Settings> Services::with_new_addresses(const Settings& settings) {
  if (!settings.passthrough->has_names) return nullptr;
  const std::vector<balancer::ResolvedPool> latest = pools_.pools();
  bool changed = false;
  for (const auto& [index, pool] : settings.passthrough->pools) {
    // After a reload that failed late, these are not the pools that the workers' routes mean.
    if (index >= latest.size() || latest[index].pool != pool.pool) return nullptr;
    changed |= latest[index].members != pool.members;
  }
  if (!changed) return nullptr;
  auto next = std::make_shared<Settings>(settings);
  next->passthrough = passthrough_.configure(latest, settings.engine->secrets, settings.cluster);
  return next;
}

void Services::open_connection_log(const std::string& path) {
  if (!connection_log_) {
    if (path.empty()) return;
    reported_log_ = &connection_log_.emplace("the connection log", "connection_log.path");
  }
  while (connection_log_queues_.size() < workers_)
    connection_log_queues_.push_back(connection_log_->add_queue());
  connection_log_->open(path);
}

void Services::log_health(const std::stop_token& stop) {
  std::mutex unshared;
  std::unique_lock lock(unshared);
  std::condition_variable_any pause;
  while (!pause.wait_for(lock, stop, kLogInterval, [&] { return stop.stop_requested(); })) {
    const base::Instant now = std::chrono::steady_clock::now();
    health_log_.update(pools_.pools(), now);
    passthrough_.log_unreachable(now);
  }
}

void Services::report(base::MetricSink& sink) const {
  pools_.report(sink, std::chrono::steady_clock::now());
  proxy_->report(sink);
  const base::LogFile* log = reported_log_;
  sink.counter("connection_log_lost_lines_total", "Connection log lines that could not be written.",
               {}, log != nullptr ? static_cast<double>(log->lost_lines()) : 0);
  passthrough_.report(sink);
}

}  // namespace quicedge::edge
