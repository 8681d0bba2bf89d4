#pragma once

#include <cstdio>
#include <cstdlib>

namespace quicedge::crypto {

// For BoringSSL calls that only wrong sizes in our own code can fail. To go on would mean using a
// key that was never set.
inline void must(bool succeeded, const char* caller = __builtin_FUNCTION()) {
  if (succeeded) [[likely]]
    return;
  std::fprintf(stderr, "quicedge: a cryptographic primitive failed in %s\n", caller);
  std::abort();
}

}  // namespace quicedge::crypto
