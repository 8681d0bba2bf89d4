#pragma once

#include <variant>

#include "crypto/kernels/vector_gcm.h"

namespace quicedge::crypto {

// AES-128-GCM under a key that anyone can derive: our own kernel where the machine runs it, and
// BoringSSL elsewhere. Its calls are those of Aead.
class PublicAead {
 public:
  explicit PublicAead(wire::Bytes key)
      : cipher_(kernels::VectorGcm::kernels().empty()
                    ? Cipher(std::in_place_type<Aead>, Suite::aes128_gcm, key)
                    : Cipher(std::in_place_type<kernels::VectorGcm>,
                             kernels::VectorGcm::kernels().front(), key)) {}

  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const {
    std::visit([&](const auto& cipher) { cipher.seal(nonce, associated, plaintext, out); },
               cipher_);
  }
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const {
    return std::visit(
        [&](const auto& cipher) { return cipher.open(nonce, associated, ciphertext, out); },
        cipher_);
  }

 private:
  using Cipher = std::variant<kernels::VectorGcm, Aead>;
  Cipher cipher_;
};

}  // namespace quicedge::crypto
