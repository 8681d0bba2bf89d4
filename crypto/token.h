// Address validation tokens, in the shared-state format of the QUIC Retry offload draft, §4.
#pragma once

#include <memory>

#include "base/instant.h"
#include "crypto/cipher.h"
#include "crypto/random.h"
#include "crypto/secret.h"
#include "wire/address.h"
#include "wire/connection_id.h"
#include "wire/version.h"
#include "wire/writer.h"

namespace quicedge::crypto {

struct Token {
  enum class Kind : uint8_t { retry, new_token };

  Kind kind{};
  base::WallTime expiry;  // rounded to seconds
  wire::Version version{};
  wire::ConnectionId original_dcid;  // Retry only
  uint16_t port = 0;                 // Retry only
};

// One worker's token keys. Each key is used for one epoch, so that a flood of Retry packets cannot
// exceed its AEAD usage limit. The token's 7-bit key sequence is the epoch's low bits.
class TokenCodec {
 public:
  static constexpr std::chrono::minutes kEpoch{15};
  // Well within the 128 epochs that the key sequence tells apart.
  static constexpr std::chrono::hours kMaxLifetime{24};
  static constexpr size_t kMaxSize = 1 + 12 + 8 + 1 + 20 + 2 + 4 + kTagSize;

  // A token that has been written but not yet encrypted. Call seal() before the codec is destroyed.
  class Draft {
   public:
    void seal() const {
      aead_->seal(nonce_, wire::Bytes(associated_).first(associated_size_), body_, body_.data());
    }

   private:
    friend TokenCodec;

    const Aead* aead_;
    Nonce nonce_;
    wire::MutableBytes body_;
    std::array<uint8_t, kMaxSize> associated_;
    size_t associated_size_;
  };

  explicit TokenCodec(const ClusterSecrets& secrets);

  // `retry_scid` is the Source Connection ID of the Retry packet, and so the Destination Connection
  // ID of the Initial that returns the token. It is ignored for a NEW_TOKEN token.
  void seal(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
            base::WallTime now, wire::Writer& out);
  // seal() without the encryption, for a caller that batches it. `out` must have room.
  void write(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
             base::WallTime now, wire::Writer& out, Draft& draft);
  // Decrypts a token. Success proves only that this cluster issued it for this address: the caller
  // must validate its fields.
  std::optional<Token> open(wire::Bytes sealed, const wire::IpAddress& client,
                            wire::Bytes retry_scid, base::WallTime now);

 private:
  struct Key {
    Key(uint64_t epoch, wire::Bytes material);
    Nonce nonce(wire::Bytes unique) const;

    uint64_t epoch;
    Aead aead;
    Nonce iv;
  };
  struct KeyRing {
    ClusterSecret secret;
    std::array<std::optional<Key>, 128> keys;  // derived at first use

    const Key& key(uint64_t epoch);
  };

  std::vector<std::unique_ptr<KeyRing>> rings_;
  RandomPool random_;
};

}  // namespace quicedge::crypto
