#pragma once

#include <atomic>

#include "base/handle.h"
#include "bench/load/frame_port.h"

namespace quicedge::bench {

// Prebuilt frames that are sent in rotation, and the check of the replies.
class Flood {
 public:
  virtual ~Flood() = default;

  // Gives each of so many threads a lane, which is its own part of the frames.
  void divide(size_t lanes);
  // Up to kBatch frames to send. They count as sent, unless the last of them are given back.
  std::span<const wire::Bytes> take(size_t wanted, size_t lane = 0);
  void give_back(size_t unsent, size_t lane = 0);
  // Whether this is the correct reply to a frame that was sent and is still unanswered. Any thread
  // may ask, provided that the replies to one frame always go to the same.
  bool take_answer(wire::Bytes frame);

  size_t size() const { return sent_.size(); }
  size_t header_size() const { return frame_size_ - wire::kMinInitialDatagram; }
  wire::Bytes frames() const { return {frames_.get(), size() * frame_size_}; }
  wire::Bytes frame(size_t index) const {
    return {frames_.get() + index * frame_size_, frame_size_};
  }

 protected:
  Flood(const Route& route, size_t distinct);

  // A frame's source address is the Sources::endpoint() of its index.
  void set_payload(size_t index, wire::Bytes payload);
  // The index of the frame to which this datagram is the correct reply, if any.
  virtual std::optional<size_t> answered_by(const wire::Datagram& datagram) const = 0;

  Route route_;

 private:
  struct alignas(64) Lane {
    size_t begin, next, end;
    std::array<wire::Bytes, kBatch> batch;
  };

  void count(size_t index, int change);

  const size_t frame_size_;
  std::vector<std::atomic<uint32_t>> sent_;
  std::vector<uint32_t> answered_;
  base::Handle<uint8_t, std::free> frames_;
  std::vector<Lane> lanes_;
};

struct FloodResult {
  base::Duration elapsed{};
  uint64_t sent = 0;
  uint64_t right = 0;        // correct replies within `elapsed`
  uint64_t late = 0;         // correct replies after it
  uint64_t other = 0;        // frames that were not a correct reply
  uint64_t right_bytes = 0;  // of UDP payload, in `right` and `late` together

  // Adds another thread's.
  void merge(const FloodResult& part);
};

// Sends `rate` frames per second or, if `rate` is zero, as many as the port accepts.
FloodResult run(Flood& flood, FramePort& port, base::Duration duration, uint64_t rate,
                size_t lane = 0);

}  // namespace quicedge::bench
