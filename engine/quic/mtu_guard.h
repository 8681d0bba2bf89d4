#pragma once

#include "engine/quic/mtu_reports.h"

struct ngtcp2_conn;

namespace quicedge::engine {

// Notices that a path has stopped carrying the packet size that it once did (RFC 9000 §14.3, RFC
// 8899 §4.3), falls back to 1,200 bytes, and searches again. A false alarm costs only that search.
class MtuGuard {
 public:
  // Call it before writing packets. `acknowledged` is the connection's total of stream bytes.
  // Returns whether it has fallen back.
  bool check(ngtcp2_conn* quic, uint64_t acknowledged, base::Instant now);
  // Returns whether a router's report on the current path has lowered its size.
  bool heed(ngtcp2_conn* quic, MtuReports& reports, base::Instant now);

 private:
  bool suspects_black_hole(const ngtcp2_conn* quic, uint64_t acknowledged);

  uint64_t lost_before_ = 0;
  uint64_t acknowledged_before_ = 0;
  base::Instant next_search_ = base::kNever;
};

}  // namespace quicedge::engine
