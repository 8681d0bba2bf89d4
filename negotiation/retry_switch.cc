#include "negotiation/retry_switch.h"

namespace quicedge::negotiation {
namespace {

constexpr std::chrono::seconds kWindow{1};

// Whether any measure has reached its high mark, divided by `divisor`.
bool loaded(const Load& load, const AdmissionSettings& bounds, size_t divisor) {
  return load.half_open * 8 * divisor >= bounds.max_half_open ||
         load.flights * 4 * divisor >= bounds.max_flights ||
         load.flight_bytes * 4 * divisor >= bounds.max_flight_bytes ||
         load.backlog * divisor >= RetrySwitch::kBacklogMark;
}

}  // namespace

void RetrySwitch::observe(const Load& load, const AdmissionSettings& bounds, base::Instant now) {
  if (loaded(load, bounds, on_ ? 2 : 1)) {
    on_ = true;
    last_unrest_ = now;
  }
  if (!on_ || now < window_end_) return;

  // A real client answers, though each datagram of its flight may have drawn a Retry.
  if (sent_ > 4 * answered_ + 32) last_unrest_ = now;
  sent_ = answered_ = 0;
  window_end_ = now + kWindow;
  on_ = now - last_unrest_ < kQuietTime;
}

}  // namespace quicedge::negotiation
