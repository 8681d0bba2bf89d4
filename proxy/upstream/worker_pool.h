#pragma once

#include "balancer/picker.h"
#include "proxy/snapshot.h"
#include "proxy/upstream/upstream.h"

namespace quicedge::proxy {

// A pool as one worker uses it.
class WorkerPool {
 public:
  // Servers that `previous` has too keep their connections, load and failures.
  WorkerPool(http::ClientContext& context, unsigned worker, const balancer::Pool& shared,
             const WorkerPool* previous);

  const balancer::Pool& shared() const { return shared_; }
  const http::ClientCodec& codec() const { return codec_; }

  // Null if every server is down or has been tried.
  std::shared_ptr<Upstream> pick(const wire::IpAddress& client,
                                 const std::vector<std::shared_ptr<Upstream>>& tried);

 private:
  void adopt(std::shared_ptr<const balancer::Members> members,
             const std::vector<std::shared_ptr<Upstream>>& known);

  http::ClientContext& context_;
  const unsigned worker_;
  const balancer::Pool& shared_;
  const http::ClientCodec& codec_;
  std::shared_ptr<const balancer::Members> members_;
  std::vector<std::shared_ptr<Upstream>> upstreams_;  // in the members' order
  balancer::Picker picker_;
};

// One worker's view of one snapshot. Each request keeps the one that it began with.
struct WorkerRoutes {
  std::shared_ptr<const ProxySnapshot> snapshot;
  std::vector<std::optional<WorkerPool>> pools;  // by Route::pool; null for passthrough
};

}  // namespace quicedge::proxy
