#pragma once

#include <memory>

#include "wire/datagram.h"

namespace quicedge::dataplane {

// Predicts which queue a NIC's receive-side scaling (RSS) gives a UDP datagram to.
class Rss {
 public:
  struct Settings {
    wire::Buffer key;             // of the Toeplitz hash
    std::vector<uint32_t> table;  // the queue for each value of the hash's low bits
    bool hashes_v4_ports = true;
    bool hashes_v6_ports = true;
  };

  // Null unless, between any two addresses, some local port leads to each of the `queues`.
  static std::shared_ptr<const Rss> of(Settings settings, unsigned queues);

  explicit Rss(Settings settings);

  // Both take the path of an arriving datagram. There is no queue if its ports are not hashed.
  uint32_t hash_of(const wire::Path& path) const;
  std::optional<unsigned> queue_of(const wire::Path& path) const;

 private:
  static constexpr size_t kLongestInput = 2 * 16 + 2 * 2;

  bool ports_reach_every_entry(const wire::IpAddress& address) const;

  Settings settings_;
  // The hash is linear, so it is the XOR of a term for each byte of its input.
  std::array<std::array<uint32_t, 256>, kLongestInput> terms_{};
};

}  // namespace quicedge::dataplane
