#pragma once

#include <memory>

#include "balancer/maglev.h"
#include "balancer/server.h"

namespace quicedge::balancer {

// What the workers count for a pool. It lasts through reloads for as long as the pool's name does.
struct PoolState {
  explicit PoolState(unsigned workers) : traffic(workers), queues(workers) {}

  struct alignas(64) Queue {
    // When the oldest of one worker's requests that any server could take began to wait.
    std::atomic<base::Instant> oldest{base::kNever};
  };

  Traffic traffic;
  std::vector<Queue> queues;
  std::atomic<size_t> queued{0};  // in all of them
};

// A pool's servers with their names resolved, at one time. The vectors run in parallel.
struct Members {
  std::vector<std::shared_ptr<Server>> servers;
  std::vector<unsigned> weights;
  std::vector<std::optional<ServerId>> ids;
  std::vector<unsigned> max_requests;
  // A tier gets requests only while no server of a lower one can: backups, and SRV priorities.
  std::vector<unsigned> tiers;
  std::vector<std::string> cookies;  // empty unless the pool has a sticky cookie

  std::map<std::string, size_t, std::less<>> by_cookie;  // with those of older secrets
  Maglev maglev;                                         // empty unless the pool hashes
  std::shared_ptr<PoolState> state;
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

  // How many servers work and are in service.
  size_t servers_up(base::Instant now) const {
    return std::ranges::count_if(members->servers, [&](const auto& server) {
      return server->health.is_up(now) && !server->health.is_drained();
    });
  }
};

}  // namespace quicedge::balancer
