#include "engine/quic/mtu_guard.h"

#include <utility>

#include "engine/ngtcp2/internals.h"
#include "engine/quic/convert.h"

namespace quicedge::engine {
namespace {

constexpr size_t kUnansweredProbes = 3;
constexpr uint64_t kLossSample = size_t{32} << 10;
constexpr base::Duration kSearchInterval = std::chrono::minutes(10);  // RFC 8899 §5.1.1

}  // namespace

// If small packets still get through, the probe timeouts do not add up, and only the losses tell.
bool MtuGuard::suspects_black_hole(const ngtcp2_conn* quic, uint64_t acknowledged) {
  if (quicedge_probe_timeouts(quic) >= kUnansweredProbes) return true;
  const uint64_t lost = quicedge_bytes_lost(quic) - lost_before_;
  if (lost < kLossSample) return false;
  lost_before_ += lost;
  return acknowledged - std::exchange(acknowledged_before_, acknowledged) < lost / 8;
}

bool MtuGuard::check(ngtcp2_conn* quic, uint64_t acknowledged, base::Instant now) {
  const bool suspects = suspects_black_hole(quic, acknowledged);
  if (suspects && ngtcp2_conn_get_path_max_tx_udp_payload_size(quic) > wire::kMinInitialDatagram) {
    quicedge_lower_path_mtu(quic, wire::kMinInitialDatagram);
    next_search_ = now;
    return true;
  }
  // While the path carries nothing at all, a search would find every size too large.
  if (next_search_ <= now && quicedge_probe_timeouts(quic) == 0 && quicedge_search_path_mtu(quic)) {
    next_search_ = now + kSearchInterval;
  }
  return false;
}

bool MtuGuard::heed(ngtcp2_conn* quic, MtuReports& reports, base::Instant now) {
  const ngtcp2_path& path = *ngtcp2_conn_get_path(quic);
  const auto size = reports.take(
      {wire::Endpoint::from(*path.local.addr), wire::Endpoint::from(*path.remote.addr)},
      bytes_of(*ngtcp2_conn_get_dcid(quic)));
  if (!size || *size >= ngtcp2_conn_get_path_max_tx_udp_payload_size(quic)) return false;
  quicedge_lower_path_mtu(quic, *size);
  next_search_ = now + kSearchInterval;
  return true;
}

}  // namespace quicedge::engine
