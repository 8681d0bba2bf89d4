#pragma once

#include <string>

namespace quicedge::fuzz {

// An HTTP/2 frame of fewer than 128 bytes (RFC 9113 §4.1).
inline std::string frame(char type, char flags, char stream, const std::string& payload = {}) {
  return std::string{0, 0, static_cast<char>(payload.size()), type, flags, 0, 0, 0, stream} +
         payload;
}

}  // namespace quicedge::fuzz
