#pragma once

#include <cstddef>

namespace quicedge::http {

struct Settings {
  // A request's headers, or its trailers, counted as in RFC 9114 §4.2.2.
  size_t max_field_section = size_t{64} << 10;
};

}  // namespace quicedge::http
