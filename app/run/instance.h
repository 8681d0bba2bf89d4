#pragma once

#include <mutex>

#include "app/acme/manager.h"
#include "app/admin/site.h"
#include "app/config/config.h"
#include "app/run/snapshot_maker.h"
#include "app/upgrade/takeover.h"
#include "dataplane/dataplane.h"

#include "edge/services.h"
#include "passthrough/inherited_flows.h"

namespace quicedge::edge {
class Dispatcher;
}

namespace quicedge::app {

// One running edge: its device, its workers, and the settings that they share.
class Instance {
 public:
  using LookUp = std::function<balancer::HostAddresses()>;

  // Opens the device, gives up privileges and starts to serve. Throws a sentence for the operator.
  // It calls `look_up` for the backends' addresses. With `takeover`, it replaces the old process.
  Instance(const config::Config& config, const LookUp& look_up, Takeover* takeover);

  // Swaps all that can change while running. If it throws, nothing has changed.
  void reconfigure(const config::Config& config, const balancer::HostAddresses& new_names);
  // Puts in force the certificates that ACME has got, and passthrough servers' new addresses. Call
  // it when that descriptor is readable, and once a second.
  void adopt_news();
  int certificates_descriptor() const { return acme_.descriptor(); }
  void drain();
  uint64_t open_connections() const;
  bool device_is_gone() const { return dataplane_.device_is_gone(); }
  // Gives freed memory back to the kernel, if much has been freed.
  void return_memory();
  // Forgets the old processes that have exited, and releases the listeners that only they needed.
  void collect_old_processes();
  // At least once a second.
  void maintain_device() { dataplane_.maintain(); }
  // Takes a queue for each worker, or none to end the trace.
  void trace_to(std::span<const wire::Tracer::Queue> queues, const wire::TraceFilter& filter);

  dataplane::Dataplane& dataplane() { return dataplane_; }
  balancer::PoolSet& pools() { return services_.pools(); }

  // For Handover.
  Legacy bequeath();
  edge::SavedState hand_over(std::vector<base::Descriptor> sockets);
  void retire();

  // These may be called from any thread.
  Condition condition() const;
  bool workers_are_alive() const;
  Overview overview() const;

 private:
  // A device that only one process can open is handed over before all else is ready.
  struct EarlySwitch {
    balancer::HostAddresses addresses;
    edge::SavedState state;
  };

  std::optional<EarlySwitch> switch_early(const LookUp& look_up, Takeover* takeover) const;
  std::shared_ptr<const edge::Settings> make_settings(const config::Config& config,
                                                      const balancer::HostAddresses& new_names);

  std::shared_ptr<const edge::Settings> with_certificates(uint64_t& version) const;
  void publish();
  void stop_listening();

  void for_each_dispatcher(const std::function<void(edge::Dispatcher&)>& task);
  void take_over(Takeover& takeover, const config::Config& config);

  const base::Instant start_ = std::chrono::steady_clock::now();
  const dataplane::Settings device_;
  SnapshotMaker snapshots_;

  std::optional<EarlySwitch> early_switch_;
  std::weak_ptr<const passthrough::InheritedFlows> inherited_flows_;
  base::Instant keep_retiring_until_;  // for those
  std::atomic<size_t> old_processes_ = 0;

  acme::Manager acme_;
  std::shared_ptr<const edge::Settings> configured_;  // with placeholders for ACME's certificates
  std::vector<dataplane::TcpPort> tcp_ports_;

  mutable std::mutex mutex_;  // of settings_; workers have their own pointers
  std::shared_ptr<const edge::Settings> settings_;
  std::atomic<bool> draining_ = false;

  edge::Services services_{device_};  // it outlives the workers
  dataplane::Dataplane dataplane_;
  std::vector<const edge::Dispatcher*> dispatchers_;
};

}  // namespace quicedge::app
