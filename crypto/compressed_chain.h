// Certificate compression (RFC 8879).
#pragma once

#include <array>
#include <atomic>

#include "wire/bytes.h"

namespace quicedge::crypto {

// By their numbers in TLS.
enum class ChainCompression : uint8_t { zlib = 1, brotli = 2 };

// One certificate's Certificate message in each algorithm. That is made by the first handshake that
// asks for it, so that a reload need not compress thousands. All threads share it without a lock.
class CompressedChain {
 public:
  CompressedChain() = default;
  CompressedChain(const CompressedChain&) = delete;
  CompressedChain& operator=(const CompressedChain&) = delete;
  ~CompressedChain();

  // `message` must be the same in every call. Throws std::bad_alloc.
  wire::Bytes get(ChainCompression algorithm, wire::Bytes message) const;

 private:
  mutable std::array<std::atomic<const wire::Buffer*>, 2> results_{};
};

}  // namespace quicedge::crypto
