#pragma once

#include <openssl/err.h>

#include <cstdio>
#include <cstdlib>
#include <new>

namespace quicedge::crypto {

// For BoringSSL calls that only wrong sizes in our own code can fail. To go on would mean using a
// key that was never set.
inline void must(bool succeeded, const char* caller = __builtin_FUNCTION()) {
  if (succeeded) [[likely]]
    return;
  std::fprintf(stderr, "quicedge: a cryptographic primitive failed in %s\n", caller);
  std::abort();
}

// For those that also allocate, as HKDF does. Throws std::bad_alloc.
inline void must_allocate(bool succeeded) {
  if (succeeded) [[likely]]
    return;
  ERR_clear_error();
  throw std::bad_alloc();
}

}  // namespace quicedge::crypto
