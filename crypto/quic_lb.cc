#include "crypto/quic_lb.h"

#include <openssl/mem.h>

#include <memory>

#include "crypto/check.h"

namespace quicedge::crypto {

std::optional<QuicLbCodec> QuicLbCodec::create(uint8_t config_id, size_t server_id_size,
                                               size_t nonce_size, wire::Bytes key) {
  if (config_id >= kUnroutableConfig || server_id_size < 1 || nonce_size < 4 ||
      server_id_size + nonce_size > Plaintext{}.size() || (!key.empty() && key.size() != 16)) {
    return std::nullopt;
  }
  QuicLbCodec codec;
  codec.config_id_ = config_id;
  codec.server_id_size_ = static_cast<uint8_t>(server_id_size);
  codec.size_ = static_cast<uint8_t>(server_id_size + nonce_size);
  codec.encrypted_ = !key.empty();
  if (codec.encrypted_) {
    must(AES_set_encrypt_key(key.data(), 128, &codec.encrypt_key_) == 0);
    must(AES_set_decrypt_key(key.data(), 128, &codec.decrypt_key_) == 0);
  }
  return codec;
}

// §5.4.2. Odd passes change the right half, even ones the left. With an odd size the halves share
// the middle byte, the left having its high four bits.
void QuicLbCodec::feistel(std::span<Plaintext> texts, std::initializer_list<uint8_t> passes) const {
  const size_t half = (size_ + 1) / 2;
  const size_t right = size_ - half;
  const bool odd = size_ % 2 != 0;
  const auto keep_left = [&](auto& block) { block[half - 1] &= odd ? 0xf0 : 0xff; };
  const auto keep_right = [&](auto& block) { block[0] &= odd ? 0x0f : 0xff; };

  for (const uint8_t pass : passes) {
    const bool from_left = pass % 2 != 0;
    for (Plaintext& text : texts) {
      std::array<uint8_t, AES_BLOCK_SIZE> block{};
      std::copy_n(&text[from_left ? 0 : right], half, block.begin());
      if (from_left) {
        keep_left(block);
      } else {
        keep_right(block);
      }
      block[14] = size_;
      block[15] = pass;
      AES_encrypt(block.data(), block.data(), &encrypt_key_);
      if (from_left) {
        keep_right(block);
      } else {
        keep_left(block);
      }
      for (size_t i = 0; i < half; ++i) text[(from_left ? right : 0) + i] ^= block[i];
    }
  }
}

wire::ConnectionId QuicLbCodec::encode(Plaintext plaintext) const {
  wire::ConnectionId id;
  encode({&plaintext, 1}, {&id, 1});
  return id;
}

void QuicLbCodec::encode(std::span<Plaintext> texts, std::span<wire::ConnectionId> ids) const {
  if (encrypted_ && size_ == AES_BLOCK_SIZE) {
    for (Plaintext& text : texts) AES_encrypt(text.data(), text.data(), &encrypt_key_);
  } else if (encrypted_) {
    feistel(texts, {1, 2, 3, 4});
  }
  for (size_t i = 0; i < texts.size(); ++i) {
    std::construct_at(&ids[i], config_id_ << 5 | size_, wire::Bytes(texts[i]).first(size_));
  }
}

std::optional<QuicLbCodec::Plaintext> QuicLbCodec::decode(wire::Bytes id) const {
  Plaintext text{};
  if (!extract(id, text)) return std::nullopt;
  decrypt({&text, 1});
  return text;
}

// Only in CBC mode does the library decrypt several blocks at once. It then adds each ciphertext
// to the next plaintext, which is undone here.
void QuicLbCodec::decrypt_blocks(std::span<Plaintext> texts) const {
  constexpr size_t kBatch = 64;
  while (texts.size() > 1) {
    const size_t count = std::min(texts.size(), kBatch);
    std::array<__uint128_t, kBatch + 1> in;
    std::array<__uint128_t, kBatch> out;
    std::array<uint8_t, AES_BLOCK_SIZE> iv{};
    in[0] = 0;
    for (size_t i = 0; i < count; ++i) std::memcpy(&in[i + 1], texts[i].data(), AES_BLOCK_SIZE);
    AES_cbc_encrypt(reinterpret_cast<uint8_t*>(&in[1]), reinterpret_cast<uint8_t*>(out.data()),
                    count * AES_BLOCK_SIZE, &decrypt_key_, iv.data(), AES_DECRYPT);
    for (size_t i = 0; i < count; ++i) {
      out[i] ^= in[i];
      std::memcpy(texts[i].data(), &out[i], AES_BLOCK_SIZE);
    }
    texts = texts.subspan(count);
  }
  if (!texts.empty()) AES_decrypt(texts[0].data(), texts[0].data(), &decrypt_key_);
}

void QuicLbCodec::decrypt(std::span<Plaintext> texts) const {
  if (encrypted_ && size_ == AES_BLOCK_SIZE) {
    decrypt_blocks(texts);
  } else if (encrypted_) {
    feistel(texts, {4, 3, 2, 1});
  }
}

bool QuicLbCodec::operator==(const QuicLbCodec& other) const {
  return config_id_ == other.config_id_ && server_id_size_ == other.server_id_size_ &&
         size_ == other.size_ && encrypted_ == other.encrypted_ &&
         CRYPTO_memcmp(&encrypt_key_, &other.encrypt_key_, sizeof encrypt_key_) == 0;
}

}  // namespace quicedge::crypto
