#pragma once

#include <memory>
#include <optional>

#include "crypto/kernels/vector_gcm.h"

namespace quicedge::crypto {

// AES-128-GCM under a key that anyone can derive. It uses our SIMD kernel if the CPU supports it,
// and BoringSSL otherwise. It has the same interface as Aead.
class PublicAead {
 public:
  explicit PublicAead(wire::Bytes key) {
    if (const auto usable = kernels::VectorGcm::kernels(); !usable.empty()) {
      kernel_.emplace(usable.front(), key);
    } else {
      fallback_ = std::make_unique<Aead>(Suite::aes128_gcm, key);
    }
  }

  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const {
    if (kernel_) {
      kernel_->seal(nonce, associated, plaintext, out);
    } else {
      fallback_->seal(nonce, associated, plaintext, out);
    }
  }
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const {
    return kernel_ ? kernel_->open(nonce, associated, ciphertext, out)
                   : fallback_->open(nonce, associated, ciphertext, out);
  }

 private:
  std::optional<kernels::VectorGcm> kernel_;
  // Allocated separately, so that a FirstFlight is small enough for malloc's per-thread cache.
  std::unique_ptr<Aead> fallback_;
};

}  // namespace quicedge::crypto
