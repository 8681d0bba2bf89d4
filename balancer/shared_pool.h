#pragma once

#include <memory>
#include <mutex>

#include "balancer/maglev.h"
#include "balancer/server.h"
#include "crypto/tls_client.h"

namespace quicedge::balancer {

// A pool's servers with their names resolved, at one time.
struct Members {
  uint64_t version = 0;
  std::vector<std::shared_ptr<Backend>> backends;
  std::vector<unsigned> weights;
  Maglev maglev;  // empty unless the pool hashes
};

// A pool of one configuration, as all threads see it. Only its members change.
class SharedPool {
 public:
  explicit SharedPool(Pool settings) : settings_(std::move(settings)) {
    if (settings_.http.tls) tls_.emplace(*settings_.http.tls);
  }

  const Pool& settings() const { return settings_; }
  const crypto::BackendTlsContext* tls() const { return tls_ ? &*tls_ : nullptr; }

  // For the resolver, which makes the first call before any other thread has the pool.
  void publish(Members members) {
    const std::lock_guard lock(mutex_);
    members.version = version_ + 1;
    members_ = std::make_shared<const Members>(std::move(members));
    if (!first_members_) first_members_ = members_;
    ++version_;
  }

  std::shared_ptr<const Members> members() const {
    const std::lock_guard lock(mutex_);
    return members_;
  }

  // A worker begins with these, and then asks for newer ones. It never waits: if another thread is
  // at the members just then, it keeps what it has until its next request.
  const std::shared_ptr<const Members>& first_members() const { return first_members_; }
  std::shared_ptr<const Members> members_newer_than(const Members& known) const {
    if (version_.load(std::memory_order_relaxed) == known.version) return nullptr;
    const std::unique_lock lock(mutex_, std::try_to_lock);
    return lock ? members_ : nullptr;
  }

 private:
  Pool settings_;
  std::optional<crypto::BackendTlsContext> tls_;
  std::shared_ptr<const Members> first_members_;

  std::atomic<uint64_t> version_{0};
  mutable std::mutex mutex_;
  std::shared_ptr<const Members> members_;
};

}  // namespace quicedge::balancer
