#pragma once

#include "balancer/server_id.h"
#include "crypto/quic_lb.h"

namespace quicedge::balancer {

// Statelessly maps a routable connection ID to its server (QUIC-LB §4.2, step 1).
class IdRouter {
 public:
  static constexpr size_t kMaxBurst = 64;

  struct Found {
    uint32_t server;
    size_t id_size;
  };

  // If two servers have the same ID under the same configuration, the first one added wins.
  void add(const crypto::QuicLbCodec& codec, const ServerId& id, uint32_t server);

  // Sets `found` for each routable ID. Each of `ids` may have other bytes after the ID itself.
  void route(std::span<const wire::Bytes> ids, std::span<std::optional<Found>> found) const;

 private:
  struct Configuration {
    crypto::QuicLbCodec codec;
    std::vector<std::pair<ServerId, uint32_t>> servers;  // sorted
  };

  std::vector<Configuration> configurations_;
};

}  // namespace quicedge::balancer
