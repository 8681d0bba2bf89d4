#pragma once

#include <memory>

#include "balancer/maglev.h"
#include "balancer/server.h"

namespace quicedge::balancer {

// A pool's servers with their names resolved, at one time. The vectors run in parallel.
struct Members {
  std::vector<std::shared_ptr<Server>> servers;
  std::vector<unsigned> weights;
  std::vector<std::optional<ServerId>> ids;
  Maglev maglev;  // empty unless the pool hashes
};

// A pool of one configuration, as all threads see it. Only its members change, when a host name
// gets other addresses.
class Pool {
 public:
  // Throws std::runtime_error if its TLS settings cannot be used.
  explicit Pool(PoolSettings settings);
  ~Pool();
  Pool(const Pool&) = delete;
  Pool& operator=(const Pool&) = delete;

  const PoolSettings& settings() const { return settings_; }
  const crypto::TlsClientContext* tls() const { return tls_ ? &*tls_ : nullptr; }

  // For PoolSet, which makes the first call before any worker has the pool.
  void publish(const std::shared_ptr<const Members>& members, unsigned workers);
  // The latest members, without a lock. Only that worker may call it.
  const std::shared_ptr<const Members>& members_for(unsigned worker) const;

 private:
  struct Slot {
    std::shared_ptr<const Members> current;  // the worker's own
    // Whoever exchanges this owns what it pointed to.
    std::atomic<std::shared_ptr<const Members>*> next{nullptr};
  };

  PoolSettings settings_;
  std::optional<crypto::TlsClientContext> tls_;
  mutable std::vector<Slot> slots_;  // by worker
};

// A pool with its members at one time.
struct ResolvedPool {
  std::shared_ptr<const Pool> pool;
  std::shared_ptr<const Members> members;
};

}  // namespace quicedge::balancer
