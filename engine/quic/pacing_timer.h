#pragma once

#include <algorithm>
#include <utility>

#include "engine/ngtcp2/internals.h"

namespace quicedge::engine {

// After each burst, ngtcp2 sets a timer for the next. With nothing left to send, that would only
// cost the worker another turn, and keep it from ever pausing to let work gather.
class PacingTimer {
 public:
  // Before a burst, and after ngtcp2 has handled its expired timers.
  void resume(ngtcp2_conn* quic, ngtcp2_tstamp now) {
    const ngtcp2_tstamp time =
        std::min(quicedge_exchange_pacing_time(quic, kNone), std::exchange(suspended_, kNone));
    holds_back_ = time != kNone && time > now;
    if (holds_back_) quicedge_exchange_pacing_time(quic, time);
  }

  // After a burst that ended because ngtcp2 had nothing more.
  void suspend(ngtcp2_conn* quic) {
    if (!holds_back_) suspended_ = quicedge_exchange_pacing_time(quic, kNone);
  }

 private:
  static constexpr ngtcp2_tstamp kNone = UINT64_MAX;

  ngtcp2_tstamp suspended_ = kNone;
  bool holds_back_ = false;
};

}  // namespace quicedge::engine
