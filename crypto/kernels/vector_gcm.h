#pragma once

#include "crypto/cipher.h"

namespace quicedge::crypto::kernels {

// AES-128-GCM on AVX-512 with VAES, for keys that are public: it is quick to set up, since an
// Initial key often serves one packet, and it takes no care to hide or wipe anything.
// Its calls are those of Aead, with a nonce of 12 bytes.
class VectorGcm {
 public:
  static bool supported();

  explicit VectorGcm(wire::Bytes key);

  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const;
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const;

  using Block = std::array<uint8_t, 16>;
  // Plain AES-128, under a key that is not worth a schedule.
  static Block encrypt_once(const Block& key, std::span<const uint8_t, 16> block);

  struct Schedule {
    std::array<Block, 11> round_keys;
    // H to the 16th down to the 1st, and then room for a vector that begins at the last.
    std::array<Block, 16 + 3> powers;
  };

 private:
  Schedule schedule_;
};

}  // namespace quicedge::crypto::kernels
