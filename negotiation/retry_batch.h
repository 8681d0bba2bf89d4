#pragma once

#include "crypto/token.h"
#include "wire/header.h"

namespace quicedge::negotiation {

// Writes Retry packets (RFC 9000 §17.2.5) in batches, one stage at a time. That avoids two CPU
// stalls: a cipher loading bytes that were just stored, and one packet's AES rounds waiting for
// each other.
class RetryBatch {
 public:
  struct Order {
    const wire::VersionSpec& spec;  // the client's own (RFC 9369 §4.1)
    wire::Bytes client_scid;
    wire::Bytes retry_scid;
    const wire::IpAddress& client;
    const crypto::Token& token;
  };

  // Returns the size of the packet that finish() will write to `out`, or zero if it has no room.
  // The views in `order` may point into `out`.
  size_t add(const Order& order, crypto::TokenCodec& tokens, base::WallTime now,
             wire::MutableBytes out);
  void finish();

 private:
  static constexpr size_t kIdField = 1 + wire::ConnectionId::kMaxSize;

  struct Pending {
    std::array<uint8_t, 3 * kIdField + 1 + 4 + crypto::TokenCodec::kMaxSize> space;
    wire::Bytes pseudo_packet;  // RFC 9001 §5.8; points into `space`
    const wire::VersionSpec* spec;
    wire::MutableBytes out;
    crypto::TokenCodec::Draft token;
  };

  std::array<Pending, 32> pending_;
  size_t count_ = 0;
};

}  // namespace quicedge::negotiation
