#pragma once

#include <string>

namespace quicedge::engine {

// The QUIC library that this program was built with, and its version.
std::string quic_library();
// Whether that is the fallback for a machine that could not get a current one.
bool quic_library_is_outdated();

}  // namespace quicedge::engine
