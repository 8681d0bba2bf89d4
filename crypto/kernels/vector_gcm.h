#pragma once

#include "crypto/cipher.h"

namespace quicedge::crypto::kernels {

// AES-128-GCM with VAES, for publicly known keys only: it neither hides nor wipes anything. Key
// setup is fast, since an Initial key is often used for just one packet. It has the same interface
// as Aead, with a nonce of 12 bytes.
class VectorGcm {
 public:
  using Block = std::array<uint8_t, 16>;
  struct Schedule {
    std::array<Block, 11> round_keys;
    // H^16 down to H^1, then padding so that a vector can be loaded starting at H^1.
    std::array<Block, 16 + 3> powers;
  };
  // The code for one width of vector.
  struct Kernel {
    void (*set_up)(const uint8_t* key, Schedule&);
    void (*seal)(const Schedule&, const uint8_t* nonce, wire::Bytes associated,
                 wire::Bytes plaintext, uint8_t* out);
    // The tag follows the ciphertext.
    bool (*open)(const Schedule&, const uint8_t* nonce, wire::Bytes associated,
                 wire::Bytes ciphertext, uint8_t* out);
    // Encrypts one AES-128 block without storing a key schedule, for a key that is used once.
    Block (*encrypt_once)(const Block& key, std::span<const uint8_t, 16> block);
  };

  // The kernels that this CPU supports, the widest first.
  static std::span<const Kernel> kernels();

  VectorGcm(const Kernel& kernel, wire::Bytes key) : kernel_(&kernel) {
    kernel.set_up(key.first(16).data(), schedule_);
  }

  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const {
    kernel_->seal(schedule_, nonce.first(12).data(), associated, plaintext, out);
  }
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const {
    return ciphertext.size() >= kTagSize &&
           kernel_->open(schedule_, nonce.first(12).data(), associated,
                         ciphertext.first(ciphertext.size() - kTagSize), out);
  }

 private:
  const Kernel* kernel_;
  Schedule schedule_;
};

}  // namespace quicedge::crypto::kernels
