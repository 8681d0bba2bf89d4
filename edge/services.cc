#include "edge/services.h"

#include <condition_variable>

#include "base/service_thread.h"

namespace quicedge::edge {
namespace {

constexpr auto kLogInterval = std::chrono::milliseconds(250);

}  // namespace

Services::Services(const dataplane::Settings& device)
    : pools_(device.workers), passthrough_(device) {}

void Services::configure(balancer::RoutingSettings routing,
                         const std::optional<proxy::AccessLogSettings>& access_log,
                         Settings& settings, const balancer::HostAddresses& resolved) {
  if (!proxy_) {
    proxy_.emplace(pools_);
    health_logger_ = base::start_service_thread(
        "health-log", [this](const std::stop_token& stop) { log_health(stop); });
  }
  // First all that can fail.
  for (const balancer::PoolSettings& pool : routing.pools) passthrough_.check(pool);
  settings.proxy = proxy_->configure(std::make_shared<const balancer::Routing>(std::move(routing)),
                                     access_log, resolved);

  pools_.replace(settings.proxy->routing->pools);
  settings.passthrough = passthrough_.configure(pools_.pools(), settings.engine->secrets);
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
  passthrough_.report(sink);
}

}  // namespace quicedge::edge
