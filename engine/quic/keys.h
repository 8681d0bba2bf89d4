// Packet protection for ngtcp2, which holds our ciphers by opaque handles.
#pragma once

#include <ngtcp2/ngtcp2.h>

#include <memory>

#include "crypto/key_schedule.h"

namespace quicedge::engine {

// Sets the callbacks that use and free the handles.
void add_protection_callbacks(ngtcp2_callbacks& callbacks);

ngtcp2_crypto_ctx describe_suite(crypto::Suite suite);

// The object that an ngtcp2_crypto_aead_ctx points to.
struct PacketKey {
  explicit PacketKey(const crypto::KeyMaterial& keys, uint64_t* fresh_packet_count = nullptr)
      : aead(keys.suite, keys.key()), iv(keys.iv), fresh_packets(fresh_packet_count) {}

  crypto::Aead aead;
  crypto::Nonce iv;
  // Counts the packets that decrypted and had the highest packet number so far. Only those are
  // certain to come from the peer: the others may be replays by a third party.
  uint64_t* fresh_packets;
  uint64_t next_number = 0;
  bool ignores_acks = false;  // for Initial packets alone
};

// The keys of one direction at one level, owned here until ngtcp2 has taken them.
class KeyHandles {
 public:
  explicit KeyHandles(const crypto::KeyMaterial& keys, uint64_t* fresh_packets = nullptr)
      : key_(std::make_unique<PacketKey>(keys, fresh_packets)),
        protection_(std::make_unique<crypto::HeaderProtection>(keys.suite, keys.hp())),
        aead_{key_.get()},
        hp_{protection_.get()} {}

  void ignore_acks() { key_->ignores_acks = true; }

  const ngtcp2_crypto_aead_ctx* aead() const { return &aead_; }
  const ngtcp2_crypto_cipher_ctx* hp() const { return &hp_; }
  const uint8_t* iv() const { return key_->iv.data(); }
  static constexpr size_t kIvSize = crypto::Nonce{}.size();

  // Takes the result of an ngtcp2_conn_install_*() call. If that succeeded, passes ownership to
  // ngtcp2 and returns true.
  bool hand_over_if(int result) {
    if (result != 0) return false;
    std::ignore = key_.release();
    std::ignore = protection_.release();
    return true;
  }

 private:
  std::unique_ptr<PacketKey> key_;
  std::unique_ptr<crypto::HeaderProtection> protection_;
  ngtcp2_crypto_aead_ctx aead_;
  ngtcp2_crypto_cipher_ctx hp_;
};

}  // namespace quicedge::engine
