#pragma once

#include "balancer/server_id.h"
#include "crypto/quic_lb.h"

namespace quicedge::balancer {

// From a routable connection ID to its server, with no state: QUIC-LB §4.2, step 1.
class IdRouter {
 public:
  static constexpr size_t kMaxBurst = 64;

  struct Found {
    uint32_t server;
    size_t id_size;
  };

  // Of two servers with one ID under one configuration, the first keeps it.
  void add(const crypto::QuicLbCodec& codec, const ServerId& id, uint32_t server);

  // Each of `ids` may run on past its end. Sets `found` for those that are routable.
  void route(std::span<const wire::Bytes> ids, std::span<std::optional<Found>> found) const;

 private:
  struct Configuration {
    crypto::QuicLbCodec codec;
    std::vector<std::pair<ServerId, uint32_t>> servers;  // sorted
  };

  std::vector<Configuration> configurations_;
};

}  // namespace quicedge::balancer
