// The ciphers of the three TLS 1.3 suites, as QUIC uses them (RFC 9001 §5.3 and §5.4).
#pragma once

#include <openssl/aead.h>
#include <openssl/aes.h>

#include <array>

#include "wire/bytes.h"

namespace quicedge::crypto {

enum class Suite : uint16_t {
  aes128_gcm = 0x1301,
  aes256_gcm = 0x1302,
  chacha20_poly1305 = 0x1303
};

inline constexpr size_t kTagSize = 16;
inline constexpr size_t kSampleSize = 16;
using Nonce = std::array<uint8_t, 12>;

constexpr size_t key_size(Suite suite) {
  return suite == Suite::aes128_gcm ? 16 : 32;
}

// RFC 9001 §6.6: the maximum number of packets encrypted with one key, and of packets that fail
// authentication on one connection.
constexpr uint64_t confidentiality_limit(Suite suite) {
  return uint64_t{1} << (suite == Suite::chacha20_poly1305 ? 62 : 23);
}
constexpr uint64_t integrity_limit(Suite suite) {
  return uint64_t{1} << (suite == Suite::chacha20_poly1305 ? 36 : 52);
}

// AEAD encryption (seal) and decryption (open). Input and output must either start at the same
// address or not overlap.
class Aead {
 public:
  Aead(Suite suite, wire::Bytes key);
  Aead(const Aead&) = delete;
  Aead& operator=(const Aead&) = delete;
  ~Aead();

  // Writes plaintext.size() + kTagSize bytes.
  void seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext, uint8_t* out) const;
  // Writes ciphertext.size() - kTagSize bytes. Returns false if authentication fails.
  [[nodiscard]] bool open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                          uint8_t* out) const;

 private:
  EVP_AEAD_CTX context_;
};

class HeaderProtection {
 public:
  using Mask = std::array<uint8_t, 5>;

  HeaderProtection(Suite suite, wire::Bytes key);
  ~HeaderProtection();

  Mask mask(std::span<const uint8_t, kSampleSize> sample) const;

 private:
  bool chacha_;
  union {
    AES_KEY aes;
    std::array<uint8_t, 32> chacha;
  } key_;
};

}  // namespace quicedge::crypto
