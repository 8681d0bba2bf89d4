#pragma once

#include "base/rate_limit.h"
#include "dataplane/frame/link_responder.h"
#include "dataplane/frame/tunnel.h"
#include "dataplane/transmitter.h"

namespace quicedge::dataplane {

// What one worker does to a burst of frames, stage by stage.
class Pipeline {
 public:
  Pipeline(LocalAddresses local, uint16_t gue_port, LinkResponder responder, WorkerChannel& channel,
           Transmitter& transmitter, OldProcessLinks& old_processes, wire::DropCounters& drops)
      : local_(std::move(local)),
        gue_port_(gue_port),
        responder_(std::move(responder)),
        channel_(channel),
        transmitter_(transmitter),
        old_processes_(old_processes),
        drops_(drops) {}

  void set_addresses(LocalAddresses local, LinkResponder responder) {
    local_ = std::move(local);
    responder_ = std::move(responder);
  }

  // These take over up to kBurst frames: each is sent, steered or freed.
  void receive_from_device(std::span<rte_mbuf* const> frames, Service&, const base::Now& now);
  // Messages go to the service first, so that a frame finds all that was posted before it.
  void receive_from_workers(std::span<const Inbox::Item> items, Service&, const base::Now& now);

  void report(base::MetricSink& sink) const;

 private:
  void parse(std::span<rte_mbuf* const> frames);
  void count_classes();
  // `tags` is null for frames from the device.
  void dispatch(std::span<rte_mbuf* const> frames, const uint32_t* tags, Service&,
                const base::Now&);
  // Handles all but the datagrams for the service, which become arrivals. Returns how many do.
  size_t sort(std::span<rte_mbuf* const> frames, const uint32_t* tags, Service& service,
              base::Instant now);
  // False if it has dropped the frame. Otherwise `parsed` is that of the inner packet.
  bool unwrap(rte_mbuf* frame, const TunnelledPacket& packet, const wire::PrefixSet& senders,
              ParsedFrame& parsed);
  // For a frame that is no datagram for the service. True if it has become an arrival after all.
  bool sort_other(rte_mbuf* frame, FrameClass kind, Arrival& arrival, Service& service,
                  base::Instant now);
  void reject(rte_mbuf* frame, FrameClass kind, base::Instant now);
  void answer_on_link(rte_mbuf* frame);
  void carry_out(Arrival& arrival, rte_mbuf* frame);
  void mark_for_worker(Arrival& arrival, rte_mbuf* frame);
  void steer_to_workers(size_t arrivals);
  void pass_to_old_process(const Disposition& disposition, rte_mbuf* frame);
  void release(rte_mbuf* frame) { spent_[spent_count_++] = frame; }
  void drop(rte_mbuf* frame, wire::Drop reason);

  LocalAddresses local_;
  const uint16_t gue_port_;
  const BurstParser parser_ = best_burst_parser();
  LinkResponder responder_;
  base::RateLimit query_rate_;
  WorkerChannel& channel_;
  Transmitter& transmitter_;
  OldProcessLinks& old_processes_;
  wire::DropCounters& drops_;

  FrameBurst burst_;
  std::array<Arrival, kBurst> arrivals_;
  std::array<rte_mbuf*, kBurst> arrival_frames_{};
  uint64_t steer_targets_ = 0;  // a bit for each worker
  std::array<Inbox::Item, kBurst> steering_{};
  std::array<rte_mbuf*, kBurst> spent_{};
  size_t spent_count_ = 0;

  // By FrameClass; the last takes all that the parser rejects.
  std::array<base::Counter, static_cast<size_t>(FrameClass::link) + 2> classes_;
  base::Counter steered_, unwrapped_;
};

}  // namespace quicedge::dataplane
