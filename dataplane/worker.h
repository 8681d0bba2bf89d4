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
  wire::Tracer& tracer() { return tracer_; }

  // For an upgrade, between two turns.

  // Handles the frames that wait in the queue, to which no more may be added.
  void empty_queue(const base::Now& now);
  void set_queue(const Queue& queue) { queue_ = queue; }
  void set_addresses(std::span<const wire::Endpoint> endpoints, LinkResponder responder) {
    pipeline_.set_addresses({queue_.mac, endpoints}, std::move(responder));
  }
  OldProcessLinks& old_processes() { return old_processes_; }
  void send_copy(wire::Bytes frame) { transmitter_.send_copy(frame); }
  // See Transmitter::stuck_for(). For any thread.
  base::Duration stuck_for(base::Instant since) const { return transmitter_.stuck_for(since); }
  // Its own counters, without the service's. For any thread.
  void report(base::MetricSink& sink) const;

 private:
  size_t receive_burst(const base::Now& now);
  // A turn's share. Says whether the device may have more.
  bool receive_bursts(const base::Now& now);

  Queue queue_;
  WorkerChannel channel_;
  wire::DropCounters drops_;
  wire::Tracer tracer_;
  OldProcessLinks old_processes_;
  Transmitter transmitter_;
  Pipeline pipeline_;
  std::array<Inbox::Item, kBurst> items_{};
  std::unique_ptr<Service> service_;
  uint64_t frames_ = 0;
  bool frames_wait_ = false;
  bool cut_short_ = false;  // the last turn left frames for the service's urgent work
  bool transmit_waits_ = false;
};

}  // namespace quicedge::dataplane
