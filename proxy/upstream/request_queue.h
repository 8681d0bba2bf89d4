#pragma once

#include "balancer/pool.h"
#include "base/poller.h"

namespace quicedge::proxy {

// One worker's requests that wait for a pool, whose servers are at their max_requests. The oldest
// request of any worker gets the next free slot.
class RequestQueue final : private base::Task {
 public:
  class Waiter {
   public:
    // Tries again to get a server. Returns true to leave the queue.
    virtual bool on_turn() = 0;

    bool is_waiting() const { return queue_ != nullptr; }
    // Before the queue is destroyed.
    void leave_queue();

    bool pinned = false;  // it waits for one server, and so holds up no other request

   protected:
    ~Waiter() = default;

   private:
    friend RequestQueue;

    boost::intrusive::list_member_hook<> hook_;
    RequestQueue* queue_ = nullptr;
    base::Instant since_;
  };

  RequestQueue(base::TimerQueue& timers, base::Poller& poller, unsigned worker,
               std::shared_ptr<balancer::PoolState> shared);
  ~RequestQueue();

  const balancer::PoolState& shared() const { return *shared_; }

  // False if `limit` requests are waiting already, on all workers together.
  bool add(Waiter& waiter, size_t limit);
  // Whether a free slot is owed to an older request. `request` need not be waiting.
  bool has_older_than(const Waiter& request) const;
  void on_free_slot() {
    if (!waiters_.empty()) poller_.schedule_soon(*this);
  }

 private:
  using Hook = boost::intrusive::member_hook<Waiter, decltype(Waiter::hook_), &Waiter::hook_>;

  void run() override;
  std::atomic<base::Instant>& oldest() const { return shared_->queues[worker_].oldest; }

  base::TimerQueue& timers_;
  base::Poller& poller_;
  const unsigned worker_;
  const std::shared_ptr<balancer::PoolState> shared_;
  boost::intrusive::list<Waiter, Hook> waiters_;
  base::Timer timer_{timers_, [this] { poller_.schedule(*this); }};
};

}  // namespace quicedge::proxy
