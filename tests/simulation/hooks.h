// The test program's own allocators and source of randomness.
#pragma once

#include <cstddef>
#include <cstdint>

namespace quicedge::simulation {

// From now on, the TLS library's RAND_bytes() on this thread follows from `seed`.
void seed_cryptography(uint64_t seed);

// Makes allocations fail: operator new, mmap, and those of ngtcp2, nghttp3 and BoringSSL.
struct Shortage {
  // While one exists, this thread's allocations are subject to the shortage.
  struct Scope {
    explicit Scope(Shortage& shortage);
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope();
  };

  size_t to_grant = 0;   // first so many succeed,
  size_t to_refuse = 0;  // and then so many fail
  size_t refused = 0;
};

}  // namespace quicedge::simulation
