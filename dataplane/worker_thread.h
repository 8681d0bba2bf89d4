#pragma once

#include <future>
#include <thread>

#include "dataplane/device/interrupt.h"
#include "dataplane/wake_moderation.h"
#include "dataplane/worker.h"

namespace quicedge::dataplane {

// Runs a Worker on a thread of its own and on the real clock, and lets it sleep when it is idle.
class WorkerThread {
 public:
  // `inboxes` has one for each worker; the queue's index says which is this one's.
  WorkerThread(const Settings& settings, const Queue& queue, LinkResponder responder,
               std::span<Inbox> inboxes);
  ~WorkerThread();
  WorkerThread(const WorkerThread&) = delete;
  WorkerThread& operator=(const WorkerThread&) = delete;

  // These are for one controlling thread, and throw what the factory or the task threw.
  // On standby it runs tasks, and takes no turn.
  void start(const ServiceFactory& factory, bool standby = false);
  void set_standby(bool standby);
  void run_task(const std::function<void(Worker&)>& task);
  void ask_to_stop();
  void join();

  // For any thread. Only between start() and ask_to_stop() is there a Service to report.
  void report(base::MetricSink& sink, bool with_service) const;
  base::Instant heartbeat() const { return heartbeat_.load(std::memory_order_acquire); }
  base::Duration stuck_for(base::Instant since) const { return worker_.stuck_for(since); }
  // Returns once the worker has been outside the driver.
  void await_turn();

 private:
  using Task = std::packaged_task<void()>;

  void enter_thread() const;
  void serve();
  void stand_by();
  bool run_pending_task();
  // Says whether it has paused.
  bool let_work_gather(base::Instant turn_began, base::Instant now);
  void idle(base::Duration idle_for);
  void finish();

  Worker worker_;
  const Idle idle_;
  const unsigned index_;
  const std::optional<unsigned> core_;
  Inbox& inbox_;
  WakeModeration moderation_;
  ReceiveInterrupt interrupt_;
  bool standby_ = false;
  base::Counter busy_nanoseconds_;
  std::atomic<base::Instant> heartbeat_{};

  alignas(64) std::atomic<Task*> task_{nullptr};
  std::atomic<bool> stopping_{false};
  std::atomic<bool> running_{false};
  std::thread thread_;
};

}  // namespace quicedge::dataplane
