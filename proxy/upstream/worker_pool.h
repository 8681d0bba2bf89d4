#pragma once

#include "balancer/picker.h"
#include "proxy/snapshot.h"
#include "proxy/upstream/upstream.h"

namespace quicedge::proxy {

// What ties a request to one of a pool's servers.
struct Affinity {
  std::optional<uint64_t> hash;
  std::string_view cookie;  // the sticky cookie's value, within the request
};

// A pool as one worker uses it.
class WorkerPool {
 public:
  using Upstreams = std::vector<std::shared_ptr<Upstream>>;

  enum class Wait : uint8_t { no, for_any_server, for_own_server };
  // With no server and no wait, every server is down or has been tried.
  struct Choice {
    std::shared_ptr<Upstream> upstream;
    bool has_slot = false;
    Wait wait = Wait::no;
  };

  // Servers that `previous` has too keep their connections, load and failures.
  WorkerPool(http::ClientContext& context, unsigned worker, const balancer::Pool& shared,
             const WorkerPool* previous);

  const balancer::Pool& shared() const { return shared_; }
  const http::ClientCodec& codec() const { return codec_; }
  balancer::Traffic& traffic() const { return members_->state->traffic; }
  RequestQueue& queue() const { return *queue_; }

  Affinity affinity_of(const http::Request& request) const;
  Choice pick(const Affinity& affinity, const Upstreams& tried,
              const RequestQueue::Waiter& request);

 private:
  void adopt(std::shared_ptr<const balancer::Members> members, const Upstreams& known);
  template <typename Usable>
  std::optional<size_t> balance(const Affinity& affinity, Usable usable);
  bool has_free_slot(size_t index) const;
  bool is_warm(size_t index, uint64_t draw) const;
  Choice take(size_t index, Wait if_full);

  http::ClientContext& context_;
  const unsigned worker_;
  const balancer::Pool& shared_;
  const http::ClientCodec& codec_;
  std::shared_ptr<const balancer::Members> members_;
  Upstreams upstreams_;          // in the members' order
  std::vector<unsigned> tiers_;  // those that the members have, the lowest first
  bool has_limits_ = false;
  uint64_t picks_ = 0;
  balancer::Picker picker_;
  std::shared_ptr<RequestQueue> queue_;
};

// One worker's view of one snapshot. Each request keeps the one that it began with.
struct WorkerRoutes {
  std::shared_ptr<const ProxySnapshot> snapshot;
  std::vector<std::optional<WorkerPool>> pools;  // by Route::pool; null for passthrough
};

}  // namespace quicedge::proxy
