#pragma once

#include <functional>
#include <map>
#include <mutex>

#include "balancer/pool.h"
#include "base/metrics.h"
#include "crypto/random.h"
#include "crypto/secret.h"

namespace quicedge::balancer {

// By the pool's name and the server's label.
using SavedHealth = std::map<std::pair<std::string, std::string>, Health::Saved>;

// The pools that are in force, and their members. There is one in the process. Any thread may use
// it except a worker's, since it takes a lock.
class PoolSet {
 public:
  explicit PoolSet(unsigned workers) : workers_(workers) {}

  unsigned workers() const { return workers_; }

  // For start-up and every reload. Gives each pool its first members. A server that the pool of
  // the same name had before keeps its health. Sticky cookies are made with the secrets.
  void replace(const std::vector<std::shared_ptr<Pool>>& pools,
               const crypto::ClusterSecrets& secrets);
  // A host name has no members until this is called, which may be before replace().
  void set_addresses(const std::string& host, const std::vector<Target>& targets);
  // `observer` is called after each change of pools or members, with the lock held.
  void observe(std::function<void()> observer);

  // In the order that replace() was given.
  std::vector<ResolvedPool> pools() const;
  // `server` is an address or a host name, with or without its port. Returns the labels of the
  // servers that match. If there are none, throws std::runtime_error with a sentence for the
  // operator.
  std::vector<std::string> set_drained(const std::string& pool, const std::string& server,
                                       bool drained);

  // For an upgrade. restore() comes before the first replace().
  SavedHealth save() const;
  void restore(SavedHealth health) { restored_ = std::move(health); }

  void report(base::MetricSink& sink, base::Instant now) const;

 private:
  struct Entry {
    std::shared_ptr<Pool> pool;
    std::shared_ptr<const Members> members;
  };

  void publish(Entry& entry, const Members* previous) const;

  const unsigned workers_;
  mutable std::mutex mutex_;
  std::vector<Entry> entries_;
  std::map<std::string, std::vector<Target>> addresses_;
  std::vector<crypto::KeyedHash> cookie_keys_;
  std::function<void()> observer_;
  SavedHealth restored_;
};

}  // namespace quicedge::balancer
