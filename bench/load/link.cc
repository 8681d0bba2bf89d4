#include "bench/load/link.h"

namespace quicedge::bench {

std::span<const wire::Bytes> SlowLink::receive() {
  in_flight_.erase(in_flight_.begin(), in_flight_.begin() + delivered_.size());
  delivered_.clear();
  const base::Instant now = std::chrono::steady_clock::now();
  for (const wire::Bytes frame : port_->receive()) enqueue(frame, now);
  for (const auto& [due, frame] : in_flight_) {
    if (due > now || delivered_.size() == kBatch) break;
    delivered_.emplace_back(frame);
  }
  return delivered_;
}

void SlowLink::enqueue(wire::Bytes frame, base::Instant now) {
  if (is_lost_(random_) || busy_until_ > now + settings_.round_trip) return;
  const double nanoseconds = 8e9 * static_cast<double>(frame.size()) / settings_.bits_per_second;
  busy_until_ = std::max(busy_until_, now) + base::Duration(static_cast<int64_t>(nanoseconds));
  in_flight_.push_back({busy_until_ + settings_.round_trip, wire::to_buffer(frame)});
}

void SlowLink::wait(base::Instant until) {
  port_->wait(in_flight_.empty() ? until : std::min(until, in_flight_.front().due));
}

}  // namespace quicedge::bench
