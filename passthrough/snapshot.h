#pragma once

#include <memory>

#include "balancer/health.h"
#include "balancer/id_router.h"
#include "balancer/maglev.h"
#include "base/metrics.h"

namespace quicedge::passthrough {

class Mail;

// How to reach one server of one pool. It outlasts reloads, and its number means the same on every
// worker, so flows hold that.
struct QuicBackend {
  uint32_t number = 0;
  std::string pool;
  wire::Endpoint address;
  balancer::Forward forward{};
  wire::IpAddress next_hop;
  std::vector<uint8_t> sources;  // indices of the addresses that we may write to it from

  // Each has one writer: the first worker, or the worker of its index.
  balancer::CheckedHealth health;
  base::Counter skipped_checks;
  std::atomic<bool> resolved{false};
  struct Tally {
    base::Counter flows, opened;
  };
  std::vector<Tally> tallies;

  // Two pools may list the same server.
  bool same_server(const QuicBackend& other) const {
    return address == other.address && forward == other.forward;
  }
};

// One configuration of passthrough, as all workers see it. PassthroughServices makes it.
struct PassthroughSnapshot {
  struct Pool {
    balancer::QuicPool settings;
    std::vector<std::shared_ptr<QuicBackend>> backends;  // as settings.servers
    balancer::Maglev maglev;
  };
  struct Neighbour {
    wire::IpAddress address;
    std::optional<wire::IpAddress> ask_from;
  };

  std::vector<Pool> pools;  // by Route::pool
  balancer::IdRouter id_router;
  std::vector<Neighbour> neighbours;
  // From the cluster secret: instances agree on each choice, and clients cannot foresee it.
  uint64_t seed = 0;

  // These never change.
  std::vector<wire::Endpoint> listeners;
  std::vector<wire::IpAddress> sources;
  std::vector<wire::IpAddress> reply_gateways;  // empty: replies go back as they came
  std::shared_ptr<Mail> mail;
};

}  // namespace quicedge::passthrough
