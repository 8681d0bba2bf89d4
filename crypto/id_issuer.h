#pragma once

#include "crypto/quic_lb.h"
#include "crypto/secret.h"

namespace quicedge::crypto {

using ResetToken = std::array<uint8_t, 16>;

// One worker's connection IDs. Each is a single-pass QUIC-LB ID under a key from the cluster
// secret:
//
//   server ID (4) | generation (1) | worker (1) | zeros (2) | counter (8)
//
// The zeros distinguish the cluster's IDs from random bytes. The counter starts at a random value.
class IdIssuer {
 public:
  static constexpr size_t kIdSize = 17;

  struct Owner {
    uint32_t server_id = 0;
    uint8_t worker = 0;
    uint8_t generation = 0;  // tells apart the processes of one instance, during an upgrade

    // The same for all workers of one process.
    uint64_t process() const { return uint64_t{server_id} << 8 | generation; }

    bool operator==(const Owner&) const = default;
  };

  // `former` are the secrets() of the process that this one has replaced.
  IdIssuer(const ClusterSecrets& secrets, Owner self, const ClusterSecrets& former = {});

  // Issues IDs under the new first secret from now on. The IDs of live connections must still route
  // to their workers, so the most recently removed secrets are kept for decrypting IDs.
  void rekey(const ClusterSecrets& secrets);

  // The configuration under which a cluster with this secret issues its IDs.
  static QuicLbCodec codec_of(const ClusterSecret& secret);

  const Owner& self() const { return self_; }
  // All that it can decrypt IDs with.
  ClusterSecrets secrets() const;
  // The reference is valid until the next call.
  const wire::ConnectionId& issue() {
    if (in_stock_ == 0) [[unlikely]]
      restock();
    return stock_[--in_stock_];
  }
  // The instance and worker that issued the ID at the start of `id`. Null if this cluster did not.
  std::optional<Owner> owner_of(wire::Bytes id) const;
  // The stateless reset token (RFC 9000 §10.3.2) for an ID of this cluster, derived from the secret
  // that the ID was issued under.
  ResetToken reset_token(wire::Bytes id) const;

 private:
  struct Key {
    ClusterSecret secret;
    QuicLbCodec codec;

    std::optional<Owner> owner_of(wire::Bytes id) const;
  };

  void restock();

  Owner self_;
  uint64_t counter_ = 0;
  std::vector<Key> keys_;
  // IDs are encrypted in batches, so that the CPU can pipeline the AES rounds.
  std::array<wire::ConnectionId, 32> stock_;
  size_t in_stock_ = 0;
};

}  // namespace quicedge::crypto
