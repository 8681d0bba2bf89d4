#pragma once

#include <cstdint>
#include <string_view>

namespace quicedge::http::h3 {

// RFC 9218 §4.
struct Priority {
  uint8_t urgency = 3;       // from 0, the most urgent, to 7
  bool incremental = false;  // it takes turns with others, and does not wait for them to end

  // From a Priority header or a PRIORITY_UPDATE frame. Members that it does not know are ignored.
  static Priority parse(std::string_view dictionary) { return Priority().with(dictionary); }
  // The same, except that what it leaves out stays as it is (RFC 9218 §8).
  Priority with(std::string_view dictionary) const;

  bool operator==(const Priority&) const = default;
};

}  // namespace quicedge::http::h3
