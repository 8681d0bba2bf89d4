#include "negotiation/retry_switch.h"

namespace quicedge::negotiation {
namespace {

constexpr std::chrono::seconds kWindow{1};

// Whether any measure of load has reached its threshold divided by `divisor`.
bool loaded(const Load& load, const AdmissionSettings& bounds, size_t divisor) {
  return load.half_open * 8 * divisor >= bounds.max_half_open ||
         load.flights * 4 * divisor >= bounds.max_flights ||
         load.flight_bytes * 4 * divisor >= bounds.max_flight_bytes ||
         load.unanswered_flows * 4 * divisor >= bounds.max_unanswered_flows ||
         load.backlog * divisor >= RetrySwitch::kBacklogMark;
}

}  // namespace

void RetrySwitch::observe(const Load& load, const AdmissionSettings& bounds, base::Instant now) {
  if (loaded(load, bounds, on_ ? 2 : 1)) {
    on_ = true;
    last_overload_ = now;
  }
  if (!on_ || now < window_end_) return;

  // Many unanswered Retry packets mean a flood. A real client answers, though it may have been sent
  // one for each datagram of its flight.
  if (sent_ > 4 * answered_ + 32) last_overload_ = now;
  sent_ = answered_ = 0;
  window_end_ = now + kWindow;
  on_ = now - last_overload_ < kQuietTime;
}

}  // namespace quicedge::negotiation
