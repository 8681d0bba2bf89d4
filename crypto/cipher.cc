#include "crypto/cipher.h"

#include <openssl/chacha.h>
#include <openssl/err.h>
#include <openssl/mem.h>

#include "crypto/check.h"

namespace quicedge::crypto {
namespace {

const EVP_AEAD* algorithm(Suite suite) {
  if (suite == Suite::chacha20_poly1305) return EVP_aead_chacha20_poly1305();
  return suite == Suite::aes128_gcm ? EVP_aead_aes_128_gcm() : EVP_aead_aes_256_gcm();
}

}  // namespace

Aead::Aead(Suite suite, wire::Bytes key) {
  must(EVP_AEAD_CTX_init(&context_, algorithm(suite), key.data(), key.size(), kTagSize, nullptr));
}

Aead::~Aead() {
  EVP_AEAD_CTX_cleanup(&context_);
  OPENSSL_cleanse(&context_, sizeof context_);
}

void Aead::seal(wire::Bytes nonce, wire::Bytes associated, wire::Bytes plaintext,
                uint8_t* out) const {
  size_t size = 0;
  must(EVP_AEAD_CTX_seal(&context_, out, &size, plaintext.size() + kTagSize, nonce.data(),
                         nonce.size(), plaintext.data(), plaintext.size(), associated.data(),
                         associated.size()));
}

bool Aead::open(wire::Bytes nonce, wire::Bytes associated, wire::Bytes ciphertext,
                uint8_t* out) const {
  if (ciphertext.size() < kTagSize) return false;
  size_t size = 0;
  if (EVP_AEAD_CTX_open(&context_, out, &size, ciphertext.size() - kTagSize, nonce.data(),
                        nonce.size(), ciphertext.data(), ciphertext.size(), associated.data(),
                        associated.size())) {
    return true;
  }
  ERR_clear_error();  // or SSL_get_error() would blame another connection's handshake
  return false;
}

HeaderProtection::HeaderProtection(Suite suite, wire::Bytes key)
    : chacha_(suite == Suite::chacha20_poly1305) {
  must(key.size() == key_size(suite));
  if (chacha_) {
    key_.chacha = {};
    std::ranges::copy(key, key_.chacha.begin());
  } else {
    must(AES_set_encrypt_key(key.data(), 8 * key.size(), &key_.aes) == 0);
  }
}

HeaderProtection::~HeaderProtection() {
  OPENSSL_cleanse(&key_, sizeof key_);
}

HeaderProtection::Mask HeaderProtection::mask(std::span<const uint8_t, kSampleSize> sample) const {
  std::array<uint8_t, AES_BLOCK_SIZE> block{};
  if (chacha_) {
    const uint32_t counter =
        sample[0] | sample[1] << 8 | sample[2] << 16 | static_cast<uint32_t>(sample[3]) << 24;
    CRYPTO_chacha_20(block.data(), block.data(), Mask{}.size(), key_.chacha.data(), &sample[4],
                     counter);
  } else {
    AES_encrypt(sample.data(), block.data(), &key_.aes);
  }
  return {block[0], block[1], block[2], block[3], block[4]};
}

}  // namespace quicedge::crypto
