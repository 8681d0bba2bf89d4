// The load of several threads, each with one queue of the device.
#pragma once

#include "bench/load/crowd.h"
#include "bench/load/flood.h"

namespace quicedge::bench {

// As the functions of the same name for one port. The rates and counts are for all threads
// together.
FloodResult run(Flood& flood, const Queues& queues, base::Duration duration, uint64_t rate);
CrowdResult run(const CrowdSettings& settings, const Route& route, const Queues& queues,
                base::Duration duration);

// For one thread that must see what comes on any queue.
class AllQueues final : public FramePort {
 public:
  explicit AllQueues(const Queues& queues) : queues_(queues) {}

  wire::MacAddress mac() const override { return queues_.front()->mac(); }
  size_t send(std::span<const wire::Bytes> frames) override {
    return queues_.front()->send(frames);
  }
  std::span<const wire::Bytes> receive() override {
    return queues_[turn_++ % queues_.size()]->receive();
  }
  void wait(base::Instant /*until*/) override {}

 private:
  const Queues& queues_;
  size_t turn_ = 0;
};

}  // namespace quicedge::bench
