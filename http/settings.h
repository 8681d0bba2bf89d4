#pragma once

#include "base/instant.h"

namespace quicedge::http {

struct Settings {
  // A request's headers, or its trailers, counted as in RFC 9114 §4.2.2.
  size_t max_field_section = size_t{64} << 10;
  size_t max_headers = 1'000;
  // From a request's first byte until its headers are complete.
  base::Duration header_timeout = std::chrono::seconds(30);
  // While the client takes no byte of a response that is waiting for it.
  base::Duration send_timeout = std::chrono::seconds(60);
  // Cancelled requests per second, above which a connection is slowed down. Zero means no limit.
  size_t cancel_rate = 100;
  bool webtransport = false;  // over HTTP/3
};

}  // namespace quicedge::http
