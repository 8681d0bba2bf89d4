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
  base::WallTime expiry;  // kept to the second
  wire::Version version{};
  wire::ConnectionId original_dcid;  // Retry only
  uint16_t port = 0;                 // Retry only
};

// One worker's token keys. A key lasts for one epoch, so that a flood of Retries cannot wear it
// out, and the token's 7-bit key sequence is the epoch's low bits.
class TokenCodec {
 public:
  static constexpr std::chrono::minutes kEpoch{15};
  // Well within the 128 epochs that the key sequence tells apart.
  static constexpr std::chrono::hours kMaxLifetime{24};
  static constexpr size_t kMaxSize = 1 + 12 + 8 + 1 + 20 + 2 + 4 + kTagSize;

  // A token that lies in its place in the clear. It must be sealed before the codec is gone.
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

  // `retry_scid` is the Source Connection ID of the Retry, and the destination of the Initial that
  // brings the token back. It plays no part in a NEW_TOKEN token.
  void seal(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
            base::WallTime now, wire::Writer& out);
  // The first half of seal(), for a caller who works in stages. `out` must have room.
  void write(const Token& token, const wire::IpAddress& client, wire::Bytes retry_scid,
             base::WallTime now, wire::Writer& out, Draft& draft);
  // Says only that the cluster made it for this address; the caller judges its fields.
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
