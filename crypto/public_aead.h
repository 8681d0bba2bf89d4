#pragma once

#include <memory>
#include <optional>

#include "crypto/kernels/vector_gcm.h"

namespace quicedge::crypto {

// AES-128-GCM under a key that anyone can derive: our own kernel where the machine runs it, and
// BoringSSL elsewhere. Its calls are those of Aead.
class PublicAead {
 public:
  explicit PublicAead(wire::Bytes key) {
    if (const auto usable = kernels::VectorGcm::kernels(); !usable.empty()) {
      kernel_.emplace(usable.front(), key);
    } else {
      plain_ = std::make_unique<Aead>(Suite::aes128_gcm, key);
    }
  }

  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const {
    kernel_ ? kernel_->seal(nonce, associated, plaintext, out)
            : plain_->seal(nonce, associated, plaintext, out);
  }
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const {
    return kernel_ ? kernel_->open(nonce, associated, ciphertext, out)
                   : plain_->open(nonce, associated, ciphertext, out);
  }

 private:
  std::optional<kernels::VectorGcm> kernel_;
  std::unique_ptr<Aead> plain_;  // apart, to keep a first flight within malloc's per-thread cache
};

}  // namespace quicedge::crypto
