#include "engine/quic/library.h"

#include <ngtcp2/ngtcp2.h>

namespace quicedge::engine {

std::string quic_library() {
  return std::string("ngtcp2 ") + ngtcp2_version(0)->version_str;
}

bool quic_library_is_outdated() {
  return ngtcp2_version(0x011601) == nullptr;  // 1.22.1
}

}  // namespace quicedge::engine
