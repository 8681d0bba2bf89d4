#pragma once

#include <map>
#include <mutex>

#include "crypto/secret.h"
#include "passthrough/saved_flows.h"
#include "passthrough/snapshot.h"

namespace quicedge::passthrough {

// The part of passthrough that is off the workers: it makes their snapshots, and reports their
// flows. There is one in the process. It takes a lock, so no worker may call it.
class PassthroughServices {
 public:
  explicit PassthroughServices(const dataplane::Settings& device)
      : link_(device), device_name_(device.device), workers_(device.workers) {}

  // Throws std::runtime_error, with a sentence for the operator, if we cannot send to some server.
  void check(const balancer::PoolSettings& pool) const;
  void check(const ClusterSettings& cluster) const;
  // For start-up, every reload and new addresses from DNS. `pools` is by Route::pool. It and
  // `cluster` have passed check().
  std::shared_ptr<const PassthroughSnapshot> configure(
      const std::vector<balancer::ResolvedPool>& pools, const crypto::ClusterSecrets& secrets,
      const ClusterSettings& cluster);

  // For the servers of flows from before an upgrade, in their order. No pool need list them.
  std::vector<std::shared_ptr<Destination>> destinations_of(const SavedFlows& saved);

  // Warns, once each, of the servers whose next hop has been silent for a while.
  void log_unreachable(base::Instant now);
  void report(base::MetricSink& sink) const;

 private:
  struct Entry {
    std::weak_ptr<Destination> destination;          // snapshots and workers own it
    std::shared_ptr<const balancer::Server> server;  // null once no pool lists it
    std::optional<base::Instant> warn_at;
    uint32_t number = 0;
  };

  // `server` is null to leave the entry's as it is.
  std::shared_ptr<Destination> destination_of(const std::string& pool,
                                              const wire::Endpoint& address, Method method,
                                              const std::shared_ptr<balancer::Server>& server);
  Destination::Reach reach_of(const wire::Endpoint& server, balancer::Forward forward) const;
  void add_cluster(const ClusterSettings& cluster, PassthroughSnapshot& snapshot) const;
  uint32_t take_number();
  PassthroughSnapshot::Neighbour neighbour(const wire::IpAddress& address,
                                           const std::vector<uint8_t>& sources) const;

  const Link link_;
  const std::string device_name_;
  const unsigned workers_;

  mutable std::mutex mutex_;  // of entries_
  // Those that a reload removed stay until every worker has let go of them.
  std::map<std::tuple<std::string, wire::Endpoint, Method>, Entry> entries_;
  uint32_t numbers_ = 0;  // ever given out
  std::vector<uint32_t> free_numbers_;
};

}  // namespace quicedge::passthrough
