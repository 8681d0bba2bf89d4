#pragma once

#include "dataplane/pipeline.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// One queue pair and one Service, and the turn of the loop that joins them. It has no thread and
// reads no clock: WorkerThread gives it both, and the simulation and the fuzzers their own.
class Worker {
 public:
  // `inboxes` has one for each worker, and `index` says which is this one's.
  Worker(const Settings& settings, const Queue& queue, LinkResponder responder,
         std::span<Inbox> inboxes, unsigned index);

  // Throws what the factory throws.
  void start(const ServiceFactory& factory, const base::Now& now);
  // Receives, lets the service work, and transmits. Says whether there was any work.
  bool turn(const base::Now& now);
  // When to take the next turn, if no frame arrives and no descriptor becomes readable before.
  base::Instant next_deadline(base::Instant now) const;
  // Destroys the service, which may send some last datagrams. Call flush() until it returns false.
  void stop() { service_.reset(); }
  bool flush(base::Instant now) { return transmitter_.flush(now); }

  // Frames and socket events since the start.
  uint64_t events() const { return frames_ + service_->socket_events(); }

  // Null unless it has started.
  Service* service() const { return service_.get(); }
  const Queue& queue() const { return queue_; }
  WorkerChannel& channel() { return channel_; }
  // Its own counters, without the service's. For any thread.
  void report(base::MetricSink& sink) const;

 private:
  const Queue queue_;
  WorkerChannel channel_;
  wire::DropCounters drops_;
  Transmitter transmitter_;
  Pipeline pipeline_;
  std::array<Inbox::Item, kBurst> items_{};
  std::unique_ptr<Service> service_;
  uint64_t frames_ = 0;
  bool frames_wait_ = false;
  bool transmit_waits_ = false;
};

}  // namespace quicedge::dataplane
