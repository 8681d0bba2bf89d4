#pragma once

#include "balancer/pool.h"
#include "crypto/quic_lb.h"

namespace quicedge::balancer {

enum class Forward : uint8_t { nat, dsr };

// A QUIC-LB server ID as a big-endian number, so that it serves configurations of any length.
struct ServerId {
  std::array<uint8_t, 16> octets{};

  // From at most 16 bytes.
  static ServerId from(wire::Bytes bytes) {
    ServerId id;
    std::ranges::copy(bytes, id.octets.end() - bytes.size());
    return id;
  }
  bool fits(size_t size) const { return *this == from(wire::Bytes(octets).last(size)); }

  auto operator<=>(const ServerId&) const = default;
};

struct QuicServer {
  wire::Endpoint address;
  unsigned weight = 1;  // zero takes no new connections
  std::optional<ServerId> id;
};

// With protocols, a whole handshake. Without, a reserved version that must earn Version
// Negotiation.
struct QuicCheck {
  HealthCheck schedule;
  std::string server_name;
  std::vector<std::string> alpn;
};

// Servers that take whole QUIC connections.
struct QuicPool {
  std::string name;
  Forward forward = Forward::nat;
  std::vector<QuicServer> servers;
  base::Duration idle_timeout = std::chrono::minutes(2);
  bool shares_secret = false;  // they are quicedge, with our cluster secret
  std::vector<crypto::QuicLbCodec> quic_lb;
  std::optional<QuicCheck> health_check;

  // A token is bound to the client's address, which a server behind NAT does not see.
  bool takes_our_retry() const { return shares_secret && forward == Forward::dsr; }
};

}  // namespace quicedge::balancer
