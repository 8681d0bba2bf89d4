#include "app/run/instance.h"

#include <malloc.h>

#include "app/run/privileges.h"

namespace quicedge::app {
namespace {

using dataplane::Service;
using edge::Dispatcher;

// Even an idle worker begins several turns a second.
constexpr auto kLongestTurn = std::chrono::seconds(5);

void report_certificates(const crypto::Identities& identities, base::MetricSink& sink) {
  for (const crypto::Identity& identity : identities.all()) {
    base::WallTime earliest = base::WallTime::max();
    for (const auto& certificate : identity.certificates) {
      earliest = std::min(earliest, certificate->not_after());
    }
    sink.gauge("certificate_expiry_timestamp_seconds",
               "When the first of the certificates served for this name expires.",
               {{"name", identity.pattern}}, std::chrono::system_clock::to_time_t(earliest));
  }
}

}  // namespace

Instance::Instance(const config::Config& config,
                   const std::function<balancer::HostAddresses()>& look_up)
    : device_(config.dataplane), dataplane_(device_) {
  drop_privileges(config.process.user);
  settings_ = make_settings(config, look_up());
  dataplane_.start([this](const dataplane::WorkerContext& worker) {
    auto dispatcher = std::make_unique<Dispatcher>(worker, services_.proxy(), settings_);
    dispatcher->prepare_for_floods();
    dispatchers_.push_back(dispatcher.get());
    return dispatcher;
  });
}

std::shared_ptr<const edge::Settings> Instance::make_settings(
    const config::Config& config, const balancer::HostAddresses& new_names) {
  auto settings = snapshots_.make(config.edge, config.versions);
  services_.configure(config.routing, config.access_log, *settings, new_names);
  return settings;
}

void Instance::reconfigure(const config::Config& config, const balancer::HostAddresses& new_names) {
  auto settings = make_settings(config, new_names);
  dataplane_.for_each_service(
      [&](Service& service) { static_cast<Dispatcher&>(service).reconfigure(settings); });
  const std::lock_guard lock(mutex_);
  settings_.swap(settings);
}

void Instance::return_memory() {
  if (settings_->engine->budget->take_fall()) malloc_trim(0);
}

void Instance::drain() {
  draining_ = true;
  dataplane_.for_each_service([](Service& service) { static_cast<Dispatcher&>(service).drain(); });
}

uint64_t Instance::open_connections() const {
  uint64_t count = 0;
  for (const Dispatcher* dispatcher : dispatchers_) count += dispatcher->open_connections();
  return count;
}

bool Instance::workers_are_alive() const {
  return std::chrono::steady_clock::now() - std::ranges::min(dataplane_.heartbeats()) <
         kLongestTurn;
}

Condition Instance::condition() const {
  if (draining_) return Condition::draining;
  if (!workers_are_alive()) return Condition::stalled;
  return dataplane_.link_is_up() ? Condition::ready : Condition::link_down;
}

Overview Instance::overview() const {
  std::unique_lock lock(mutex_);
  const auto settings = settings_;
  lock.unlock();

  Overview overview{.condition = condition(),
                    .uptime = std::chrono::steady_clock::now() - start_,
                    .device = device_.device,
                    .listeners = device_.listeners,
                    .versions = settings->versions};
  Metrics& metrics = overview.metrics;
  dataplane_.report(metrics);
  services_.report(metrics);
  report_certificates(settings->engine->tls.identities, metrics);
  metrics.gauge("connection_memory_bytes", "Memory that terminated connections are charged for.",
                {}, settings->engine->budget->memory());
  metrics.gauge("connection_memory_limit_bytes", "The limit on that: admission.max_memory.", {},
                settings->engine->limits.max_memory);
  metrics.gauge("ready", "1 while /ready succeeds.", {}, overview.condition == Condition::ready);
  metrics.gauge("uptime_seconds", "Time since the start.", {},
                std::chrono::duration<double>(overview.uptime).count());
  return overview;
}

}  // namespace quicedge::app
