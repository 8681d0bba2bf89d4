#pragma once

#include <future>
#include <thread>

#include "dataplane/dataplane.h"
#include "dataplane/pipeline.h"

namespace quicedge::dataplane {

// One thread, one queue pair, one Service.
class Worker {
 public:
  // `inboxes` has one for each worker; the queue's index says which is ours.
  Worker(const Settings& settings, const Queue& queue, LinkResponder responder,
         std::span<Inbox> inboxes);
  ~Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;

  // These are for one controlling thread, and throw what the factory or the task threw.
  void start(const ServiceFactory& factory);
  void run_task(const std::function<void(Service&)>& task);
  void ask_to_stop();
  void join();

  // For any thread. Only between start() and ask_to_stop() is there a Service to report.
  void report(base::MetricSink& sink, bool with_service) const;
  base::Instant heartbeat() const { return heartbeat_.load(std::memory_order_acquire); }
  // Returns once the worker has been outside the driver.
  void await_turn();

 private:
  using Task = std::packaged_task<void()>;

  void enter_thread() const;
  void serve();
  bool turn(const base::Now& now);
  void rest(base::Duration idle_for, bool transmit_waits);
  void finish();

  const Queue queue_;
  const unsigned workers_;
  const Idle idle_;
  const std::optional<unsigned> core_;
  Inbox& inbox_;

  wire::DropCounters drops_;
  Transmitter transmitter_;
  Pipeline pipeline_;
  std::unique_ptr<Service> service_;
  base::Counter busy_nanoseconds_;
  std::atomic<base::Instant> heartbeat_{};

  alignas(64) std::atomic<Task*> task_{nullptr};
  std::atomic<bool> stopping_{false};
  std::atomic<bool> running_{false};
  std::thread thread_;
};

}  // namespace quicedge::dataplane
