#pragma once

#include "base/handle.h"
#include "bench/load/frame_port.h"

namespace quicedge::bench {

// Prebuilt frames that are sent in rotation, and the check of the replies.
class Flood {
 public:
  static constexpr size_t kFrameSize = kFrameHeaders + wire::kMinInitialDatagram;

  virtual ~Flood() = default;

  // next() returns up to kBatch frames to send. Then tell mark_sent() how many were sent.
  std::span<const wire::Bytes> next(size_t count);
  void mark_sent(size_t count);
  // Whether this is the correct reply to a frame that was sent and is still unanswered.
  bool take_answer(wire::Bytes frame);

  size_t size() const { return unanswered_.size(); }
  wire::Bytes frame(size_t index) const { return {frames_.get() + index * kFrameSize, kFrameSize}; }

 protected:
  Flood(const Route& route, size_t distinct);

  // A frame's source address is the Sources::endpoint() of its index.
  void set_payload(size_t index, wire::Bytes payload);
  // The index of the frame to which this datagram is the correct reply, if any.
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
  uint64_t right = 0;        // correct replies within `elapsed`
  uint64_t late = 0;         // correct replies after it
  uint64_t other = 0;        // frames that were not a correct reply
  uint64_t right_bytes = 0;  // of UDP payload, in `right` and `late` together
};

// Sends `rate` frames per second or, if `rate` is zero, as many as the port accepts.
FloodResult run(Flood& flood, FramePort& port, base::Duration duration, uint64_t rate);

}  // namespace quicedge::bench
