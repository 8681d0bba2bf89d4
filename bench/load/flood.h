#pragma once

#include "base/handle.h"
#include "bench/load/frame_port.h"

namespace quicedge::bench {

// Frames made beforehand, to be sent in turn, and the judge of what comes back.
class Flood {
 public:
  static constexpr size_t kFrameSize = kFrameHeaders + wire::kMinInitialDatagram;

  virtual ~Flood() = default;

  // Up to kBatch frames, the next in turn; and then, how many of them left.
  std::span<const wire::Bytes> next(size_t count);
  void mark_sent(size_t count);
  // Whether this is the right answer to a frame that was sent and has had none yet.
  bool take_answer(wire::Bytes frame);

  size_t size() const { return unanswered_.size(); }
  wire::Bytes frame(size_t index) const { return {frames_.get() + index * kFrameSize, kFrameSize}; }

 protected:
  Flood(const Route& route, size_t distinct);

  // Each frame comes from the source of its index.
  void set_payload(size_t index, wire::Bytes payload);
  // The frame that this datagram rightly answers.
  virtual std::optional<size_t> answered_by(const wire::Datagram& datagram) const = 0;

  Route route_;

 private:
  std::vector<uint32_t> unanswered_;
  base::Handle<uint8_t, std::free> frames_;
  size_t next_ = 0;
  std::array<wire::Bytes, kBatch> batch_;
};

struct FloodResult {
  base::Duration elapsed{};
  uint64_t sent = 0;
  uint64_t right = 0;        // answers within `elapsed`
  uint64_t late = 0;         // right answers after it
  uint64_t other = 0;        // frames that were no right answer
  uint64_t right_bytes = 0;  // of UDP payload, in `right` and `late` together
};

// Sends `rate` frames a second, or with zero as many as the port takes.
FloodResult run(Flood& flood, FramePort& port, base::Duration duration, uint64_t rate);

}  // namespace quicedge::bench
