#pragma once

#include "base/instant.h"
#include "wire/connection_id.h"
#include "wire/datagram.h"

namespace quicedge::engine {

// Recent ICMP "too big" messages. One quotes the client's connection ID and not ours, so it names
// neither a worker nor a connection. Every worker gets it, and a connection that is about to send
// looks here for its path. While there are none, that costs one comparison.
class MtuReports {
 public:
  struct Report {
    uint32_t path = 0;  // a hash
    uint16_t max_payload = 0;
    wire::ConnectionId quoted;  // as much as follows a short header's first byte
  };

  // Nothing if the message cannot be about a packet that may be made smaller (RFC 9000 §14.2.1).
  static std::optional<Report> read(const wire::Path& path, size_t max_payload, wire::Bytes quoted);

  // It may displace another. Throws std::bad_alloc.
  void add(const Report& report, base::Instant now);
  bool has_any(base::Instant now) const { return now < until_; }
  // The largest payload for this path, if a report quotes the ID that the connection sends to.
  std::optional<size_t> take(const wire::Path& path, wire::Bytes id);

 private:
  std::vector<Report> slots_;
  base::Instant until_;
};

}  // namespace quicedge::engine
