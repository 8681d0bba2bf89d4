#pragma once

#include "crypto/token.h"
#include "wire/header.h"

namespace quicedge::negotiation {

// Writes Retry packets (RFC 9000 §17.2.5) in stages. A cipher that reads bytes just written stalls
// on them, and one packet's rounds wait for each other; across a batch, neither happens.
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
  // The order's bytes may lie in `out`.
  size_t add(const Order& order, crypto::TokenCodec& tokens, base::WallTime now,
             wire::MutableBytes out);
  void finish();

 private:
  static constexpr size_t kIdField = 1 + wire::ConnectionId::kMaxSize;

  struct Pending {
    std::array<uint8_t, 3 * kIdField + 1 + 4 + crypto::TokenCodec::kMaxSize> space;
    wire::Bytes pseudo_packet;  // RFC 9001 §5.8; it lies in `space`
    const wire::VersionSpec* spec;
    wire::MutableBytes out;
    crypto::TokenCodec::Draft token;
  };

  std::array<Pending, 32> pending_;
  size_t count_ = 0;
};

}  // namespace quicedge::negotiation
