#include "crypto/quic_lb.h"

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
void QuicLbCodec::feistel(Plaintext& text, std::initializer_list<uint8_t> passes) const {
  const size_t half = (size_ + 1) / 2;
  const size_t right = size_ - half;
  const bool odd = size_ % 2 != 0;
  const auto keep_left = [&](auto& block) { block[half - 1] &= odd ? 0xf0 : 0xff; };
  const auto keep_right = [&](auto& block) { block[0] &= odd ? 0x0f : 0xff; };

  for (const uint8_t pass : passes) {
    const bool from_left = pass % 2 != 0;
    std::array<uint8_t, AES_BLOCK_SIZE> block{};
    std::copy_n(&text[from_left ? 0 : right], half, block.begin());
    from_left ? keep_left(block) : keep_right(block);
    block[14] = size_;
    block[15] = pass;
    AES_encrypt(block.data(), block.data(), &encrypt_key_);
    from_left ? keep_right(block) : keep_left(block);
    for (size_t i = 0; i < half; ++i) text[(from_left ? right : 0) + i] ^= block[i];
  }
}

wire::ConnectionId QuicLbCodec::encode(Plaintext plaintext) const {
  if (encrypted_ && size_ == AES_BLOCK_SIZE) {
    AES_encrypt(plaintext.data(), plaintext.data(), &encrypt_key_);
  } else if (encrypted_) {
    feistel(plaintext, {1, 2, 3, 4});
  }
  std::array<uint8_t, wire::ConnectionId::kMaxSize> id;
  id[0] = static_cast<uint8_t>(config_id_ << 5 | size_);
  wire::move_bytes(wire::Bytes(plaintext).first(size_), &id[1]);
  return wire::ConnectionId(wire::Bytes(id).first(id_size()));
}

std::optional<QuicLbCodec::Plaintext> QuicLbCodec::decode(wire::Bytes id) const {
  if (id.size() < id_size() || config_of(id[0]) != config_id_) return std::nullopt;
  Plaintext text{};
  std::ranges::copy(id.subspan(1, size_), text.begin());
  if (encrypted_ && size_ == AES_BLOCK_SIZE) {
    AES_decrypt(text.data(), text.data(), &decrypt_key_);
  } else if (encrypted_) {
    feistel(text, {4, 3, 2, 1});
  }
  return text;
}

}  // namespace quicedge::crypto
