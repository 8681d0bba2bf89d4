#include "proxy/upstream/request_queue.h"

namespace quicedge::proxy {
namespace {

// Nothing tells a worker when another one frees a slot, or when a server comes up.
constexpr base::Duration kPollInterval = std::chrono::microseconds(500);

}  // namespace

RequestQueue::RequestQueue(base::TimerQueue& timers, base::Poller& poller, unsigned worker,
                           std::shared_ptr<balancer::PoolState> shared)
    : timers_(timers), poller_(poller), worker_(worker), shared_(std::move(shared)) {}

RequestQueue::~RequestQueue() {
  oldest() = base::kNever;
}

bool RequestQueue::add(Waiter& waiter, size_t limit) {
  if (shared_->queued++ >= limit) {
    --shared_->queued;
    return false;
  }
  waiter.queue_ = this;
  waiter.since_ = timers_.now().steady;
  waiters_.push_back(waiter);
  if (!waiter.pinned) oldest() = std::min(oldest().load(), waiter.since_);
  poller_.schedule(*this);
  return true;
}

void RequestQueue::Waiter::leave_queue() {
  if (queue_ == nullptr) return;
  queue_->waiters_.erase(queue_->waiters_.iterator_to(*this));
  --queue_->shared_->queued;
  queue_ = nullptr;
}

bool RequestQueue::has_older_than(const Waiter& request) const {
  const base::Instant since = request.is_waiting() ? request.since_ : base::kNever;
  for (size_t worker = 0; worker < shared_->queues.size(); ++worker) {
    // run() takes this worker's own in their order.
    if (worker == worker_ && request.is_waiting()) continue;
    if (shared_->queues[worker].oldest.load(std::memory_order_relaxed) < since) return true;
  }
  return false;
}

void RequestQueue::run() {
  auto next = waiters_.begin();
  while (next != waiters_.end()) {
    Waiter& waiter = *next;
    const bool leaves = waiter.on_turn();
    if (!leaves && !waiter.pinned) break;
    ++next;
    if (leaves) waiter.leave_queue();
  }
  oldest() = next != waiters_.end() ? next->since_ : base::kNever;
  timer_.set(waiters_.empty() ? base::kNever : timers_.now().steady + kPollInterval);
}

}  // namespace quicedge::proxy
