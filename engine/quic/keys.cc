#include "engine/quic/keys.h"

#include "negotiation/reassembly.h"
#include "wire/reader.h"

namespace quicedge::engine {
namespace {

PacketKey& key_of(const ngtcp2_crypto_aead_ctx* handle) {
  return *static_cast<PacketKey*>(handle->native_handle);
}

// RFC 9001 §5.3: the nonce is the IV with the packet number mixed in.
uint64_t packet_number(const PacketKey& key, wire::Bytes nonce) {
  return wire::Reader(nonce.last(8)).u64() ^ wire::Reader(wire::Bytes(key.iv).last(8)).u64();
}

int encrypt(uint8_t* out, const ngtcp2_crypto_aead* /*aead*/, const ngtcp2_crypto_aead_ctx* handle,
            const uint8_t* in, size_t size, const uint8_t* nonce, size_t nonce_size,
            const uint8_t* header, size_t header_size) {
  key_of(handle).aead.seal({nonce, nonce_size}, {header, header_size}, {in, size}, out);
  return 0;
}

int decrypt(uint8_t* out, const ngtcp2_crypto_aead* /*aead*/, const ngtcp2_crypto_aead_ctx* handle,
            const uint8_t* in, size_t size, const uint8_t* nonce, size_t nonce_size,
            const uint8_t* header, size_t header_size) {
  PacketKey& key = key_of(handle);
  if (!key.aead.open({nonce, nonce_size}, {header, header_size}, {in, size}, out)) {
    return NGTCP2_ERR_DECRYPT;
  }
  if (key.ignores_acks) negotiation::erase_acknowledgements({out, size - crypto::kTagSize});
  const uint64_t number = packet_number(key, {nonce, nonce_size});
  if (key.fresh_packets != nullptr && number >= key.next_number) {
    key.next_number = number + 1;
    ++*key.fresh_packets;
  }
  return 0;
}

int mask(uint8_t* out, const ngtcp2_crypto_cipher* /*cipher*/,
         const ngtcp2_crypto_cipher_ctx* handle, const uint8_t* sample) {
  const auto& protection = *static_cast<const crypto::HeaderProtection*>(handle->native_handle);
  std::ranges::copy(
      protection.mask(std::span<const uint8_t, crypto::kSampleSize>(sample, crypto::kSampleSize)),
      out);
  return 0;
}

}  // namespace

void add_protection_callbacks(ngtcp2_callbacks& callbacks) {
  callbacks.encrypt = encrypt;
  callbacks.decrypt = decrypt;
  callbacks.hp_mask = mask;
  callbacks.delete_crypto_aead_ctx = [](ngtcp2_conn*, ngtcp2_crypto_aead_ctx* handle, void*) {
    delete static_cast<PacketKey*>(handle->native_handle);
  };
  callbacks.delete_crypto_cipher_ctx = [](ngtcp2_conn*, ngtcp2_crypto_cipher_ctx* handle, void*) {
    delete static_cast<crypto::HeaderProtection*>(handle->native_handle);
  };
}

ngtcp2_crypto_ctx describe_suite(crypto::Suite suite) {
  return {.aead = {.max_overhead = crypto::kTagSize},
          .max_encryption = crypto::confidentiality_limit(suite),
          .max_decryption_failure = crypto::integrity_limit(suite)};
}

}  // namespace quicedge::engine
