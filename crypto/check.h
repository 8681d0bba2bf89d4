#pragma once

#include <openssl/err.h>

#include <cstdio>
#include <cstdlib>
#include <new>

namespace quicedge::crypto {

// Aborts on failure. For BoringSSL calls that can fail only if our own code passes a wrong size:
// continuing would use a key that was never set.
inline void must(bool succeeded, const char* caller = __builtin_FUNCTION()) {
  if (succeeded) [[likely]]
    return;
  std::fprintf(stderr, "quicedge: a cryptographic primitive failed in %s\n", caller);
  std::abort();
}

// For calls that also allocate, such as HKDF. Throws std::bad_alloc on failure.
inline void must_allocate(bool succeeded) {
  if (succeeded) [[likely]]
    return;
  ERR_clear_error();
  throw std::bad_alloc();
}

}  // namespace quicedge::crypto
