#include "app/run/instance.h"

#include <malloc.h>

#include "app/run/privileges.h"
#include "base/log.h"
#include "dataplane/device/error.h"
#include "edge/dispatcher.h"

namespace quicedge::app {
namespace {

using dataplane::Service;
using edge::Dispatcher;

// Even an idle worker begins several turns a second.
constexpr auto kLongestTurn = std::chrono::seconds(5);

dataplane::Settings with_retiring(dataplane::Settings device, const Takeover* takeover) {
  if (takeover != nullptr) device.retiring = takeover->retiring(device);
  return device;
}

dataplane::Inheritance* inheritance_of(Takeover* takeover) {
  return takeover != nullptr ? &takeover->legacy().device : nullptr;
}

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

Instance::Instance(const config::Config& config, const LookUp& look_up, Takeover* takeover)
    : device_(with_retiring(config.dataplane, takeover)),
      snapshots_(device_, takeover),
      early_switch_(switch_early(look_up, takeover)),
      tcp_ports_(dataplane::open_tcp_ports(device_, inheritance_of(takeover))),
      dataplane_(device_, inheritance_of(takeover)) {
  acme::Manager::prepare(config.edge.acme, config.process.user);
  drop_privileges(config.process.user);
  acme_.load(config.edge.acme);
  if (takeover != nullptr) pools().restore(std::move(takeover->legacy().health));
  configured_ = make_settings(config, early_switch_ ? early_switch_->addresses : look_up());
  uint64_t version = 0;
  settings_ = with_certificates(version);
  dataplane_.start([this](const dataplane::WorkerContext& worker) {
    auto dispatcher = std::make_unique<Dispatcher>(worker, services_.proxy(), settings_);
    dispatcher->prepare_for_floods();
    dispatchers_.push_back(dispatcher.get());
    return dispatcher;
  });
  if (takeover != nullptr) take_over(*takeover, config);
  base::log_info("{}: {}", device_.device, dataplane_.features().to_string());
  acme_.follow(config.edge.acme);
}

std::optional<Instance::EarlySwitch> Instance::switch_early(const LookUp& look_up,
                                                            Takeover* takeover) const {
  if (takeover == nullptr || !takeover->legacy().device.excludes(device_)) return std::nullopt;
  return EarlySwitch{look_up(), takeover->switch_over(/*exclusive=*/true)};
}

void Instance::for_each_dispatcher(const std::function<void(Dispatcher&)>& task) {
  dataplane_.for_each_service([&](Service& service) { task(static_cast<Dispatcher&>(service)); });
}

void Instance::take_over(Takeover& takeover, const config::Config& config) {
  dataplane_.start_receiving();
  const edge::SavedState state =
      early_switch_ ? std::move(early_switch_->state) : takeover.switch_over(/*exclusive=*/false);
  early_switch_.reset();
  try {
    const auto destinations = services_.passthrough().destinations_of(state.flows);
    const auto inherited = std::make_shared<passthrough::InheritedFlows>(
        state.flows, device_.workers, config.dataplane.endpoints());
    inherited_flows_ = inherited;
    for_each_dispatcher([&](Dispatcher& dispatcher) {
      dispatcher.restore(state, destinations, inherited,
                         {std::chrono::steady_clock::now(), std::chrono::system_clock::now()});
    });
    dataplane_.take_over(takeover.old_processes());
    takeover.confirm();
  } catch (...) {
    for_each_dispatcher(&Dispatcher::retire);  // the flows are still the old process's
    throw;
  }
  old_processes_ = dataplane_.old_processes().size();
  keep_retiring_until_ = start_ + config.process.upgrade_drain_timeout;
  if (takeover.legacy().process->mac != dataplane_.mac()) dataplane_.announce_addresses();
  base::log_info("Took over from process {}, with {} passthrough flows",
                 takeover.legacy().process->pid, state.flows.flows.size());
  try {
    dataplane_.take_over_queues();
  } catch (const dataplane::DeviceError& error) {
    base::log_error("{} Packets go through the kernel, which is slower, until a restart.",
                    error.what());
  }
}

Legacy Instance::bequeath() {
  Legacy legacy{.process = std::make_shared<dataplane::OldProcess>(),
                .workers = device_.workers,
                .older = dataplane_.old_processes(),
                .device = dataplane_.bequeath(),
                .health = pools().save()};
  legacy.process->pid = getpid();
  legacy.process->mac = dataplane_.mac();
  legacy.process->endpoints = dataplane_.settings().endpoints();
  for_each_dispatcher([&](const Dispatcher& dispatcher) {
    legacy.process->name = dispatcher.ids().self().process();
    legacy.id_secrets = dispatcher.ids().secrets();
  });
  snapshots_.bequeath(legacy);
  for (const dataplane::TcpPort& port : tcp_ports_) {
    if (port.listener || !legacy.older.empty()) dataplane::bequeath(port, legacy.device);
  }
  return legacy;
}

edge::SavedState Instance::hand_over(std::vector<base::Descriptor> sockets) {
  dataplane_.hand_over(std::move(sockets));
  edge::SavedState state;
  for_each_dispatcher([&](const Dispatcher& dispatcher) { dispatcher.save(state); });
  // A flow on a listener that has been released can no longer be reached.
  state.flows.keep_only(dataplane_.settings().endpoints());
  return state;
}

void Instance::retire() {
  draining_ = true;
  for_each_dispatcher(&Dispatcher::retire);
  stop_listening();
  dataplane_.retire();
  old_processes_ = 0;
}

void Instance::collect_old_processes() {
  for (const auto& process : dataplane_.collect_exited())
    base::log_info("The old process {} has exited", process->pid);
  if (!draining_ && dataplane_.old_processes().empty() && !dataplane_.settings().retiring.empty()) {
    const auto flows = inherited_flows_.lock();
    if (!flows || !flows->needs_retiring() ||
        std::chrono::steady_clock::now() >= keep_retiring_until_) {
      dataplane_.release_retiring();
      base::log_info("Released the addresses that the upgrade removed");
    }
  }
  old_processes_ = dataplane_.old_processes().size();
}

void Instance::trace_to(std::span<const wire::Tracer::Queue> queues,
                        const wire::TraceFilter& filter) {
  for_each_dispatcher([&](Dispatcher& dispatcher) {
    dispatcher.trace_to(queues.empty() ? nullptr : queues[dispatcher.ids().self().worker], filter);
  });
}

std::shared_ptr<const edge::Settings> Instance::make_settings(
    const config::Config& config, const balancer::HostAddresses& new_names) {
  auto settings = snapshots_.make(config.edge, config.versions);
  settings->tcp_ports = tcp_ports_;
  services_.configure(config.routing, config.access_log, *settings, new_names,
                      config.connection_log);
  return settings;
}

void Instance::reconfigure(const config::Config& config, const balancer::HostAddresses& new_names) {
  auto configured = make_settings(config, new_names);
  acme_.follow(config.edge.acme);
  configured_ = std::move(configured);
  publish();
}

void Instance::adopt_news() {
  const auto resolved = services_.with_new_addresses(*configured_);
  if (resolved) configured_ = resolved;
  if (resolved || acme_.has_news()) publish();
}

std::shared_ptr<const edge::Settings> Instance::with_certificates(uint64_t& version) const {
  auto engine = std::make_shared<engine::Settings>(*configured_->engine);
  auto proxy = std::make_shared<proxy::ProxySnapshot>(*configured_->proxy);
  version = acme_.fill_in(engine->tls, proxy->acme);
  if (proxy->acme.hosts.empty()) return configured_;
  auto settings = std::make_shared<edge::Settings>(*configured_);
  settings->engine = std::move(engine);
  settings->proxy = std::move(proxy);
  return settings;
}

void Instance::publish() {
  uint64_t version = 0;
  auto settings = with_certificates(version);
  for_each_dispatcher([&](Dispatcher& dispatcher) { dispatcher.reconfigure(settings); });
  acme_.confirm(version);
  const std::lock_guard lock(mutex_);
  settings_.swap(settings);
}

void Instance::return_memory() {
  if (settings_->engine->budget->take_fall()) malloc_trim(0);
}

void Instance::drain() {
  draining_ = true;
  for_each_dispatcher(&Dispatcher::drain);
  stop_listening();
}

// The workers have closed their copies, so the kernel now refuses new connections, unless a new
// process has the sockets.
void Instance::stop_listening() {
  acme_.stop();
  for (dataplane::TcpPort& port : tcp_ports_) port.listener = base::Descriptor();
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
                    .features = dataplane_.features(),
                    .mac = dataplane_.mac(),
                    .listeners = device_.listeners,
                    .versions = settings->versions,
                    .pools = services_.pools().pools(),
                    .proxy = settings->proxy,
                    .acme = acme_.statuses()};
  Metrics& metrics = overview.metrics;
  dataplane_.report(metrics);
  services_.report(metrics);
  settings->proxy->report(metrics);
  report_certificates(settings->engine->tls.identities, metrics);
  acme::report(overview.acme, metrics);
  metrics.gauge("connection_memory_bytes", "Memory that terminated connections are charged for.",
                {}, settings->engine->budget->memory());
  metrics.gauge("connection_memory_limit_bytes", "The limit on that: admission.max_memory.", {},
                settings->engine->limits.max_memory);
  metrics.gauge(
      "old_processes",
      "Processes that upgrades have replaced, and that are still finishing their connections.", {},
      old_processes_);
  metrics.gauge("ready", "1 while /ready succeeds.", {}, overview.condition == Condition::ready);
  metrics.gauge("uptime_seconds", "Time since the start.", {},
                std::chrono::duration<double>(overview.uptime).count());
  return overview;
}

}  // namespace quicedge::app
