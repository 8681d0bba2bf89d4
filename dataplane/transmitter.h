#pragma once

#include "dataplane/device/queue.h"
#include "dataplane/service.h"
#include "wire/drop.h"
#include "wire/tracer.h"

struct rte_mbuf;

namespace quicedge::dataplane {

// Gathers a worker's outgoing frames into bursts, and holds what the device has no room for.
class Transmitter final : public wire::DatagramSink {
 public:
  // A device that takes nothing for this long has lost its link, and its backlog is dropped.
  static constexpr base::Duration kStallTimeout = std::chrono::milliseconds(20);
  // How soon to call flush() again while it returns true.
  static constexpr base::Duration kRetryInterval = std::chrono::microseconds(50);

  // The references outlive it. The queue may change between two turns.
  Transmitter(const Queue& queue, wire::DropCounters& drops, wire::Tracer& tracer)
      : queue_(queue), drops_(drops), tracer_(tracer) {}
  ~Transmitter() override;
  Transmitter(const Transmitter&) = delete;
  Transmitter& operator=(const Transmitter&) = delete;

  wire::MutableBytes reserve() override;
  void send(const wire::Path& path, wire::Ecn ecn, size_t size) override;
  size_t max_payload(const wire::IpAddress& peer) const override;

  // These two take over the buffer. The payload lies within it, with room for headers before it.
  void send_datagram(rte_mbuf* buffer, wire::MutableBytes payload, const wire::Path&, wire::Ecn);
  void send_frame(rte_mbuf* frame);
  // Takes over the buffer of an arrival that is to be translated, redirected or encapsulated.
  void forward(rte_mbuf* buffer, const Arrival& arrival);
  void send_copy(wire::Bytes frame);

  // Ends a turn. True if the next should come soon: frames wait, or reserve() has said no.
  bool flush(base::Instant now);
  bool empty() const { return count_ == 0; }
  bool has_room() const { return count_ * queue_.max_segments < kRefuseAt; }

  // These two are for any thread.
  // For how long, counting from `since` at the earliest, the device has refused every frame.
  base::Duration stuck_for(base::Instant since) const;
  void report(base::MetricSink& sink) const;

 private:
  static constexpr size_t kOfferAt = 64;
  // Replies in place cannot wait as the engine can, so they may fill what lies above this.
  static constexpr size_t kRefuseAt = 256;

  // Datagrams of one path and size, but for a shorter last one, that the device is to segment.
  struct Batch {
    rte_mbuf* first = nullptr;  // a chain with a buffer for each payload
    rte_mbuf* last = nullptr;
    wire::Path path;
    wire::Ecn ecn{};
  };

  void add_headers_and_send(rte_mbuf* buffer, wire::MutableBytes payload, const wire::Path&,
                            wire::Ecn);
  // False if the driver cannot do what the flags ask.
  bool request_offloads(rte_mbuf* buffer, const wire::Path& path, uint64_t flags) const;
  void add_to_batch(rte_mbuf* buffer, const wire::Path& path, wire::Ecn ecn);
  void send_batch();
  void offer();
  void drop_backlog();

  const Queue& queue_;
  wire::DropCounters& drops_;
  wire::Tracer& tracer_;
  rte_mbuf* reserved_ = nullptr;
  Batch batch_;
  std::array<rte_mbuf*, 512> backlog_{};
  size_t count_ = 0;
  bool refused_ = false;
  base::Instant stalled_since_ = base::kNever;
  std::atomic<base::Instant> first_refusal_ = base::kNever, last_refusal_;
  base::Counter segmented_;
};

}  // namespace quicedge::dataplane
