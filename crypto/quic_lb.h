// Connection IDs that carry a server ID (draft-ietf-quic-load-balancers, §3 and §5).
#pragma once

#include <openssl/aes.h>

#include "wire/connection_id.h"

namespace quicedge::crypto {

// One QUIC-LB configuration: in the clear, or encrypted in one pass or four.
class QuicLbCodec {
 public:
  static constexpr uint8_t kUnroutableConfig = 7;
  // The server ID, then the nonce.
  using Plaintext = std::array<uint8_t, 19>;

  // Null unless the sizes are within §5.3 and the key has 16 bytes or none.
  static std::optional<QuicLbCodec> create(uint8_t config_id, size_t server_id_size,
                                           size_t nonce_size, wire::Bytes key);
  static uint8_t config_of(uint8_t first_octet) { return first_octet >> 5; }

  uint8_t config_id() const { return config_id_; }
  size_t server_id_size() const { return server_id_size_; }
  size_t id_size() const { return 1 + size_; }

  wire::ConnectionId encode(Plaintext plaintext) const;
  // Encodes a batch, one ID for each plaintext. Overwrites `texts`.
  void encode(std::span<Plaintext> texts, std::span<wire::ConnectionId> ids) const;
  // `id` may have other bytes after the ID itself, as in a short header.
  std::optional<Plaintext> decode(wire::Bytes id) const;

  // decode() in two steps, for a burst, so that the CPU can pipeline the AES of different IDs.
  bool extract(wire::Bytes id, Plaintext& text) const {
    if (id.size() < id_size() || config_of(id[0]) != config_id_) return false;
    if (size_ == AES_BLOCK_SIZE) {
      std::memcpy(text.data(), &id[1], AES_BLOCK_SIZE);  // one instruction, and not a call
    } else {
      std::copy_n(&id[1], size_, text.begin());
    }
    return true;
  }
  void decrypt(std::span<Plaintext> texts) const;

  bool operator==(const QuicLbCodec& other) const;

 private:
  QuicLbCodec() = default;
  void decrypt_blocks(std::span<Plaintext> texts) const;
  void feistel(std::span<Plaintext> texts, std::initializer_list<uint8_t> passes) const;

  uint8_t config_id_ = 0;
  uint8_t server_id_size_ = 0;
  uint8_t size_ = 0;  // of server ID and nonce
  bool encrypted_ = false;
  AES_KEY encrypt_key_{};
  AES_KEY decrypt_key_{};
};

}  // namespace quicedge::crypto
