#include "dataplane/worker_thread.h"

#include <rte_lcore.h>
#include <rte_mempool.h>
#include <rte_pause.h>
#include <sys/prctl.h>

#include "dataplane/device/error.h"

namespace quicedge::dataplane {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kLongestSleep = 250ms;  // so that the heartbeat goes on
constexpr base::Duration kShortestPause = 20us;  // a shorter one would cost more than it saves
// For a device that cannot wake us, or only at a cost: poll on for a while. In the first case, then
// nap for longer and longer.
constexpr base::Duration kLinger = 100us;
constexpr base::Duration kLongestNap = 1500us;
// In case a NIC's interrupt is lost.
constexpr base::Duration kLongestWaitForInterrupt = 20ms;

}  // namespace

WorkerThread::WorkerThread(const Settings& settings, const Queue& queue, LinkResponder responder,
                           std::span<Inbox> inboxes)
    : worker_(settings, queue, std::move(responder), inboxes, queue.index),
      idle_(settings.idle),
      index_(queue.index),
      core_(settings.cores.empty() ? std::nullopt : std::optional(settings.cores.at(queue.index))),
      inbox_(inboxes[queue.index]) {}

WorkerThread::~WorkerThread() {
  ask_to_stop();
  join();
}

void WorkerThread::start(const ServiceFactory& factory, bool standby) {
  standby_ = standby;
  Task create([&] {
    enter_thread();
    worker_.start(factory, {Clock::now(), std::chrono::system_clock::now()});
  });
  std::future<void> created = create.get_future();
  heartbeat_ = Clock::now();
  thread_ = std::thread([this, create = std::move(create)]() mutable {
    running_ = true;
    create();
    if (worker_.service() != nullptr) serve();
    finish();
    running_ = false;
  });
  created.get();
}

void WorkerThread::enter_thread() const {
  if (core_) {
    cpu_set_t only{};
    CPU_SET(*core_, &only);
    if (sched_setaffinity(0, sizeof only, &only) != 0) {
      throw DeviceError("Core " + std::to_string(*core_) +
                        " is not available to this process; choose other cores.");
    }
  }
  prctl(PR_SET_NAME, ("worker-" + std::to_string(index_)).c_str());
  prctl(PR_SET_TIMERSLACK, 10'000UL);  // nanoseconds; pacing needs better than the default 50 µs
  rte_thread_register();               // for a cache in the buffer pool
}

void WorkerThread::serve() {
  base::Instant last_work = Clock::now();
  for (base::Instant began = last_work; !stopping_.load(std::memory_order_acquire);) {
    if (standby_) [[unlikely]] {
      stand_by();
      began = Clock::now();
      continue;
    }
    heartbeat_.store(began, std::memory_order_release);
    bool worked = worker_.turn({began, std::chrono::system_clock::now()});
    worked |= run_pending_task();  // after the turn, so that it finds the Service's clock fresh
    base::Instant ended = Clock::now();
    if (worked) {
      busy_nanoseconds_.add((ended - began).count());
      last_work = ended;
      interrupt_.disarm(worker_.queue());
    }
    if (idle_ == Idle::sleep && let_work_gather(began, ended)) {
      ended = Clock::now();
    } else if (!worked && !standby_) {
      idle(began - last_work);
      ended = Clock::now();
    }
    began = ended;
  }
}

void WorkerThread::stand_by() {
  heartbeat_ = Clock::now();
  if (!run_pending_task())
    inbox_.bell().sleep({}, kLongestSleep, [this] { return task_ || stopping_; });
}

void WorkerThread::set_standby(bool standby) {
  run_task([&](Worker&) { standby_ = standby; });
}

bool WorkerThread::let_work_gather(base::Instant turn_began, base::Instant now) {
  if (!moderation_.should_pause(worker_.events(), now)) return false;
  const base::Duration pause =
      std::min(turn_began + WakeModeration::kInterval, worker_.next_deadline(now)) - now;
  if (pause < kShortestPause) return false;
  std::this_thread::sleep_for(pause);
  return true;
}

bool WorkerThread::run_pending_task() {
  if (task_.load(std::memory_order_acquire) == nullptr) return false;
  Task task = std::move(*task_.exchange(nullptr));
  task();
  return true;
}

void WorkerThread::idle(base::Duration idle_for) {
  const Queue& queue = worker_.queue();
  const bool must_poll = queue.descriptor < 0;
  // After an upgrade, the core is the new process's.
  const bool spins = idle_ == Idle::spin && queue.socket < 0;
  if (spins || ((must_poll || queue.needs_arming) && idle_for < kLinger)) {
    // Without a core of its own, it may be keeping another worker from running.
    if (!core_) return std::this_thread::yield();
    return rte_pause();
  }
  if (queue.needs_arming && interrupt_.arm(queue)) return;
  base::Duration longest = queue.needs_arming ? kLongestWaitForInterrupt : kLongestSleep;
  if (must_poll) longest = std::min(idle_for, kLongestNap);
  const base::Instant now = Clock::now();
  const base::Instant until = std::min(now + longest, worker_.next_deadline(now));
  if (until <= now) return;
  inbox_.bell().sleep({queue.descriptor, worker_.service()->wake_descriptor(),
                       worker_.old_processes().descriptor()},
                      until - now, [this] { return inbox_.size() > 0 || task_ || stopping_; });
  interrupt_.disarm(queue);
}

void WorkerThread::finish() {
  worker_.stop();
  while (worker_.flush(Clock::now())) std::this_thread::sleep_for(Transmitter::kRetryInterval);
  if (rte_mempool_cache* cache = rte_mempool_default_cache(worker_.queue().buffers, rte_lcore_id()))
    rte_mempool_cache_flush(cache, worker_.queue().buffers);
  rte_thread_unregister();
}

void WorkerThread::run_task(const std::function<void(Worker&)>& task) {
  Task packaged([&] { task(worker_); });
  std::future<void> done = packaged.get_future();
  task_ = &packaged;
  inbox_.bell().ring();
  done.get();
}

void WorkerThread::ask_to_stop() {
  stopping_ = true;
  inbox_.bell().ring();
}

void WorkerThread::join() {
  if (thread_.joinable()) thread_.join();
}

void WorkerThread::await_turn() {
  for (const base::Instant asked = Clock::now(); running_ && heartbeat() <= asked;) {
    inbox_.bell().ring();
    std::this_thread::sleep_for(kLinger);
  }
}

void WorkerThread::report(base::MetricSink& sink, bool with_service) const {
  worker_.report(sink);
  sink.counter("worker_busy_seconds_total", "Time that a worker spent on turns that found work.",
               {{"worker", std::to_string(index_)}},
               static_cast<double>(busy_nanoseconds_.value()) / 1e9);
  if (with_service) worker_.service()->report(sink);
}

}  // namespace quicedge::dataplane
