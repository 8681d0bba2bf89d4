#pragma once

#include "balancer/picker.h"
#include "proxy/snapshot.h"
#include "proxy/upstream/upstream.h"

namespace quicedge::proxy {

// A pool as one worker uses it.
class WorkerPool {
 public:
  // Backends that `previous` has too keep their connections, load and failures.
  WorkerPool(ProxyContext& context, const balancer::SharedPool& shared, const WorkerPool* previous);

  const balancer::SharedPool& shared() const { return shared_; }

  // Null if every backend is down or has been tried.
  std::shared_ptr<Upstream> pick(const wire::IpAddress& client,
                                 const std::vector<std::shared_ptr<Upstream>>& tried);

 private:
  void adopt(std::shared_ptr<const balancer::Members> members,
             const std::vector<std::shared_ptr<Upstream>>& known);

  ProxyContext& context_;
  const balancer::SharedPool& shared_;
  std::shared_ptr<const balancer::Members> members_;
  std::vector<std::shared_ptr<Upstream>> upstreams_;  // in the members' order
  balancer::Picker picker_;
};

// One worker's view of one snapshot. Each request keeps the one that it began with.
struct WorkerRoutes {
  std::shared_ptr<const ProxySnapshot> snapshot;
  std::vector<WorkerPool> pools;
};

}  // namespace quicedge::proxy
