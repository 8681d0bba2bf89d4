#pragma once

#include <atomic>
#include <boost/unordered/unordered_flat_map.hpp>
#include <optional>
#include "crypto/random.h"
#include "passthrough/saved_flows.h"

namespace quicedge::passthrough {

// Which worker has each flow that came from the old process. The device may now give its datagrams
// to any worker, and its NAT port may name another, so they are steered by this table. All workers
// share it, and only its counts change.
class InheritedFlows {
 public:
  // `configured` are the endpoints of the new configuration, its source addresses included.
  InheritedFlows(const SavedFlows& saved, unsigned workers,
                 std::span<const wire::Endpoint> configured = {});

  // The paths are those of arriving datagrams, from a client or from a server.
  std::optional<unsigned> worker_for(const wire::Path& path) const;
  // For a flow that opens or closes on that path. They ignore a path that was not inherited.
  void hold(const wire::Path& path);
  void release(const wire::Path& path);
  bool empty() const { return holds_.load(std::memory_order_relaxed) == 0; }
  // Whether a flow uses a listener or a source address that is no longer configured.
  bool needs_retiring() const { return retiring_holds_.load(std::memory_order_relaxed) > 0; }

 private:
  using Key = std::array<wire::Endpoint, 2>;
  struct Hash {
    size_t operator()(const Key& key) const {
      return keyed({reinterpret_cast<const uint8_t*>(&key), sizeof key});
    }
    crypto::KeyedHash keyed;
  };
  struct Home {
    uint8_t worker = 0;
    bool retiring = false;
    mutable uint8_t flows = 0;  // only that worker writes it

    std::atomic_ref<uint8_t> count() const { return std::atomic_ref(flows); }
  };

  const Home* find(const wire::Path& path) const;
  void count(const Home& home, int change);

  boost::unordered_flat_map<Key, Home, Hash> homes_;
  std::atomic<size_t> holds_ = 0, retiring_holds_ = 0;
};

}  // namespace quicedge::passthrough
