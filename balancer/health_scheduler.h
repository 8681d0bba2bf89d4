#pragma once

#include <map>

#include "balancer/pool.h"
#include "base/timer.h"

namespace quicedge::balancer {

// One health check of one server, in some protocol. It reports to its Check, though never from its
// constructor.
class Probe {
 public:
  virtual ~Probe() = default;

  // For a probe without a socket of its own: a datagram from its server.
  virtual void receive(wire::Bytes /*datagram*/) {}
};

// Runs the active checks of some pools on one thread's timers: when each begins, when it has timed
// out, and what its result does to the server's health.
class HealthScheduler {
 public:
  class Check;
  using ProbeFactory = std::function<std::unique_ptr<Probe>(Check&)>;

  // One server's checks.
  class Check {
   public:
    Check(HealthScheduler& scheduler, std::shared_ptr<Server> server)
        : scheduler_(scheduler), server_(std::move(server)) {}

    const Server& server() const { return *server_; }
    const Pool& pool() const { return *pool_; }
    const HealthCheck& settings() const { return *pool_->settings().health_check; }
    // When the probe that is under way fails, unless it has reported.
    base::Instant deadline() const { return deadline_; }

    uint64_t failures() const { return server_->health.failed_checks(); }

    // Each of these destroys the probe.
    void pass() { finish(std::nullopt); }
    void fail(const CheckFailure& failure) { finish(failure); }
    // We ran out of descriptors or memory, which says nothing about the server.
    void skip();

   private:
    friend HealthScheduler;

    void on_timer();
    void finish(const std::optional<CheckFailure>& failure);
    void await_next();

    HealthScheduler& scheduler_;
    const std::shared_ptr<Server> server_;
    std::shared_ptr<const Pool> pool_;
    std::optional<base::Instant> began_;  // the last probe
    base::Instant deadline_;
    base::Timer timer_{scheduler_.timers_, [this] { on_timer(); }};
    std::unique_ptr<Probe> probe_;
    uint64_t generation_ = 0;  // the last call of follow() that listed it
  };

  // The first checks of new servers begin `spacing` apart. `make_probe` may throw std::bad_alloc.
  HealthScheduler(base::TimerQueue& timers, base::Duration spacing, ProbeFactory make_probe)
      : timers_(timers), spacing_(spacing), make_probe_(std::move(make_probe)) {}

  // Checks the servers of these pools from now on, and no others. Those that stay keep their
  // schedule. If it throws std::bad_alloc, call it again.
  void follow(std::span<const ResolvedPool> pools);
  // Gives a datagram to the probes of the server that sent it. False if no such server is checked.
  bool deliver(const wire::Endpoint& sender, wire::Bytes datagram);
  // For a datagram of an unknown server. Each probe knows its own by their connection ID.
  bool deliver_to_all(wire::Bytes datagram);

 private:
  using Key = std::pair<wire::Endpoint, const Server*>;

  base::TimerQueue& timers_;
  const base::Duration spacing_;
  const ProbeFactory make_probe_;
  std::map<Key, Check> checks_;
  uint64_t generation_ = 0;
};

}  // namespace quicedge::balancer
