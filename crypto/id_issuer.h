#pragma once

#include "crypto/quic_lb.h"
#include "crypto/secret.h"

namespace quicedge::crypto {

using ResetToken = std::array<uint8_t, 16>;

// One worker's connection IDs. Each is a single-pass QUIC-LB ID under a key from the cluster
// secret:
//
//   server ID (4) | worker (2) | zeros (2) | counter (8)
//
// The zeros tell an ID of the cluster from noise. The counter starts at random.
class IdIssuer {
 public:
  static constexpr size_t kIdSize = 17;

  struct Owner {
    uint32_t server_id = 0;
    uint16_t worker = 0;

    bool operator==(const Owner&) const = default;
  };

  IdIssuer(const ClusterSecrets& secrets, Owner self);

  // Issues under the new first secret from now on. The IDs of live connections must still lead to
  // their workers, so the most recent of the secrets that are gone go on opening IDs.
  void rekey(const ClusterSecrets& secrets);

  // The configuration under which a cluster with this secret issues its IDs.
  static QuicLbCodec codec_of(const ClusterSecret& secret);

  const Owner& self() const { return self_; }
  // The reference lasts until the next call.
  const wire::ConnectionId& issue() {
    if (in_stock_ == 0) [[unlikely]]
      restock();
    return stock_[--in_stock_];
  }
  // Who issued the ID with which `id` begins, if it is the cluster's.
  std::optional<Owner> owner_of(wire::Bytes id) const;
  // RFC 9000 §10.3.2, for an ID of the cluster: under the secret that the ID was issued with.
  ResetToken reset_token(wire::Bytes id) const;

 private:
  struct Generation {
    ClusterSecret secret;
    QuicLbCodec codec;

    std::optional<Owner> owner_of(wire::Bytes id) const;
  };

  void restock();

  Owner self_;
  uint64_t counter_ = 0;
  std::vector<Generation> generations_;
  // Encrypted many at a time, since the processor then overlaps them.
  std::array<wire::ConnectionId, 32> stock_;
  size_t in_stock_ = 0;
};

}  // namespace quicedge::crypto
