#pragma once

#include <bit>
#include <boost/unordered/unordered_flat_map.hpp>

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
  // A plaintext's first 16 bytes, with all but the server ID cleared.
  using Key = std::pair<uint64_t, uint64_t>;
  static Key key_of(const crypto::QuicLbCodec::Plaintext& text,
                    Key mask = {UINT64_MAX, UINT64_MAX});

  struct Hash {
    size_t operator()(const Key& key) const { return key.first ^ std::rotl(key.second, 29); }
  };

  struct Configuration {
    crypto::QuicLbCodec codec;
    Key mask;
    boost::unordered_flat_map<Key, uint32_t, Hash> servers;
  };

  std::vector<Configuration> configurations_;
};

}  // namespace quicedge::balancer
