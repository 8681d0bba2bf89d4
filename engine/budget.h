// What clients make the process hold, by connection, by network prefix and in total.
#pragma once

#include <atomic>

#include "base/metrics.h"
#include "base/pages.h"
#include "crypto/random.h"
#include "wire/address.h"

namespace quicedge::engine {

// These hold for all workers together.
struct BudgetSettings {
  static constexpr size_t kNoLimit = size_t{1} << 60;

  size_t max_memory = kNoLimit;
  size_t prefix_buffers = size_t{256} << 20;
  size_t prefix_connections = 32'768;
  size_t prefix_requests = 16'384;
};

// What one connection holds.
struct Holdings {
  size_t buffers = 0;  // bytes that grow with what its client asks for
  size_t memory = 0;   // those, its fixed state and its sockets' buffers in the kernel
  size_t requests = 0;
};

// The totals. There is one in the process, and workers share it without a lock.
class Budget {
 public:
  explicit Budget(unsigned workers = 1) : workers_(workers) {}

  unsigned workers() const { return workers_; }
  size_t memory() const { return memory_.load(std::memory_order_relaxed); }
  // Rises whenever a connection grows while a limit on memory is exceeded.
  uint64_t alarms() const { return alarms_.load(std::memory_order_relaxed); }
  // Whether memory() has fallen far below its peak. If so, that peak is forgotten.
  bool take_fall();

 private:
  friend class Account;

  // Prefixes whose hashes collide share one. The first is for all addresses not yet validated.
  struct Prefix {
    std::atomic<size_t> buffers, memory, requests, connections;
    std::atomic<base::Instant> cancelled_until;
  };

  const unsigned workers_;
  const crypto::KeyedHash hash_;
  const base::Pages<Prefix> prefixes_{16'384};
  alignas(64) std::atomic<size_t> memory_{0};
  std::atomic<size_t> peak_{0};
  alignas(64) std::atomic<uint64_t> alarms_{0};
};

// One connection's part of the Budget.
class Account {
 public:
  explicit Account(Budget& budget);
  Account(const Account&) = delete;
  Account& operator=(const Account&) = delete;
  ~Account() { leave(); }

  // Call it only with a validated address, or a forger could spend another network's allowance.
  void move_to(const wire::IpAddress& client);
  // Small changes are not passed on, since each costs a cache line that all workers share.
  void update(const Holdings& holdings, const BudgetSettings& limits);
  // A cancelled request has cost a backend connection, and a local port for a while longer. So it
  // goes on counting against the prefix's requests.
  void count_cancellation(base::Instant now);

  const Holdings& charged() const { return charged_; }
  size_t prefix_buffers() const { return prefix_->buffers.load(std::memory_order_relaxed); }
  size_t prefix_memory() const { return prefix_->memory.load(std::memory_order_relaxed); }
  size_t prefix_connections() const { return prefix_->connections.load(std::memory_order_relaxed); }

  // Whether a limit on memory is near, so that the connection should buffer less.
  bool is_memory_short(const BudgetSettings& limits) const;
  // How much a connection that holds `held` bytes of responses may hold: `usual`, or less while
  // memory is short.
  size_t send_limit(size_t usual, size_t held, const BudgetSettings& limits) const;
  // `open` counts the connection's requests, with the new one.
  bool admits_request(size_t open, const BudgetSettings& limits, base::Instant now) const;

 private:
  void join();
  void leave();
  void charge(const Holdings& holdings);

  Budget& budget_;
  Budget::Prefix* prefix_;
  Holdings charged_;
};

}  // namespace quicedge::engine
