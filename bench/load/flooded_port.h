#pragma once

#include "bench/load/flood.h"

namespace quicedge::bench {

// A port on which a flood goes out beside its user's frames. As on a NIC, frames of either kind are
// lost when the server's queue is full. Its user must poll it without a pause.
class FloodedPort final : public FramePort {
 public:
  // The flood comes from `forged`, at `rate` frames per second, between `start` and `end`.
  FloodedPort(FramePort& port, Flood& flood, const Sources& forged, uint64_t rate,
              base::Instant start, base::Instant end)
      : port_(port), flood_(flood), forged_(forged), rate_(rate), start_(start), end_(end) {}

  wire::MacAddress mac() const override { return port_.mac(); }
  size_t send(std::span<const wire::Bytes> frames) override { return port_.send(frames); }
  // Leaves out the answers to the flood.
  std::span<const wire::Bytes> receive() override;
  void wait(base::Instant /*until*/) override {}

  struct Counts {
    uint64_t offered = 0;
    uint64_t lost = 0;  // of those, in a full queue
    uint64_t answered = 0;
  };
  const Counts& counts() const { return counts_; }

 private:
  void pour();

  FramePort& port_;
  Flood& flood_;
  const Sources forged_;
  const uint64_t rate_;
  const base::Instant start_, end_;
  base::Instant last_poured_;
  uint64_t skipped_ = 0;
  Counts counts_;
  std::array<wire::Bytes, kBatch> kept_;
};

}  // namespace quicedge::bench
