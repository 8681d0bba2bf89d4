#pragma once

#include <deque>
#include <random>

#include "bench/load/frame_port.h"

namespace quicedge::bench {

struct LinkSettings {
  base::Duration round_trip{};
  double loss = 0;  // the probability for each frame
  double bits_per_second = 100e6;
};

// A wide-area path toward the clients, in front of a port. Frames are lost at random, wait in a
// drop-tail queue of one round trip, and then take the whole round trip to arrive.
class SlowLink final : public FramePort {
 public:
  SlowLink(std::unique_ptr<FramePort> port, const LinkSettings& settings)
      : port_(std::move(port)), settings_(settings), is_lost_(settings.loss) {}

  wire::MacAddress mac() const override { return port_->mac(); }
  size_t send(std::span<const wire::Bytes> frames) override { return port_->send(frames); }
  std::span<const wire::Bytes> receive() override;
  void wait(base::Instant until) override;

 private:
  struct InFlight {
    base::Instant due;
    wire::Buffer frame;
  };

  void enqueue(wire::Bytes frame, base::Instant now);

  const std::unique_ptr<FramePort> port_;
  const LinkSettings settings_;
  std::mt19937 random_{std::random_device{}()};
  std::bernoulli_distribution is_lost_;
  base::Instant busy_until_;
  std::deque<InFlight> in_flight_;
  std::vector<wire::Bytes> delivered_;  // the first of in_flight_
};

}  // namespace quicedge::bench
