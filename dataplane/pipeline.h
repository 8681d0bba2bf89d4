#pragma once

#include "dataplane/frame/link_responder.h"
#include "dataplane/frame/parser.h"
#include "dataplane/inbox.h"
#include "dataplane/transmitter.h"

namespace quicedge::dataplane {

// What one worker does to a burst of frames, stage by stage.
class Pipeline {
 public:
  enum class Source : uint8_t { device, inbox };

  Pipeline(LocalAddresses local, LinkResponder responder, std::span<Inbox> inboxes,
           Transmitter& transmitter, wire::DropCounters& drops)
      : local_(std::move(local)),
        responder_(std::move(responder)),
        inboxes_(inboxes),
        transmitter_(transmitter),
        drops_(drops) {}

  // Takes over up to kBurst frames: each is sent, steered or freed.
  void process(std::span<rte_mbuf* const> frames, Source, Service&, const base::Now& now);

  void report(base::MetricSink& sink) const;

 private:
  void parse(std::span<rte_mbuf* const> frames);
  void count_classes();
  // Deals with all but the datagrams for listeners, which become arrivals. Returns how many do.
  size_t sort(std::span<rte_mbuf* const> frames, Source source, Service& service);
  void answer_on_link(rte_mbuf* frame);
  void carry_out_actions(size_t arrivals);
  void release(rte_mbuf* frame) { spent_[spent_count_++] = frame; }
  void drop(rte_mbuf* frame, wire::Drop reason);

  const LocalAddresses local_;
  const BurstParser parser_ = best_burst_parser();
  const LinkResponder responder_;
  const std::span<Inbox> inboxes_;
  Transmitter& transmitter_;
  wire::DropCounters& drops_;

  FrameBurst burst_;
  std::array<Arrival, kBurst> arrivals_;
  std::array<rte_mbuf*, kBurst> arrival_frames_{};
  std::array<rte_mbuf*, kBurst> spent_{};
  size_t spent_count_ = 0;

  // By FrameClass; the last takes all that the parser rejects.
  std::array<base::Counter, static_cast<size_t>(FrameClass::link) + 2> classes_;
  base::Counter steered_;
};

}  // namespace quicedge::dataplane
