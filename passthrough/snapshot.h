#pragma once

#include <map>
#include <memory>

#include "balancer/id_router.h"
#include "balancer/pool.h"
#include "base/metrics.h"
#include "passthrough/link.h"
#include "wire/access_list.h"

namespace quicedge::passthrough {

// The other instances of a fleet, as the configuration gives them.
struct ClusterSettings {
  std::map<uint32_t, wire::IpAddress> peers;  // by server ID, without this instance
  std::vector<wire::Prefix> tunnel_from;
};

// How datagrams are put on their way to a server.
struct Method {
  balancer::Forward forward{};
  bool proxy_protocol = false;

  auto operator<=>(const Method&) const = default;
};

// Where the flows to one server of one pool go. It outlasts the server's removal for as long as
// its flows do. Its number is the same on every worker and after every reload, so flows store that.
struct Destination {
  enum class Reach : uint8_t {
    device,
    socket,  // it is on this host
    none,    // DNS has given an address that we cannot send to
  };

  uint32_t number = 0;
  std::string pool;
  wire::Endpoint address;
  Method method;
  Reach reach{};
  Tunnel tunnel;  // if the method is one
  wire::IpAddress next_hop;
  std::vector<uint8_t> sources;  // see Link::sources_for()

  struct Counters {
    base::Counter flows, opened;
  };
  std::vector<Counters> counters;  // by worker

  uint64_t flows() const {
    uint64_t sum = 0;
    for (const Counters& each : counters) sum += each.flows.value();
    return sum;
  }

  // Two pools may list the same server.
  bool same_server(const Destination& other) const {
    return address == other.address && method == other.method;
  }
};

// One configuration of passthrough, as all workers see it. PassthroughServices makes it.
struct PassthroughSnapshot {
  struct Pool : balancer::ResolvedPool {
    std::vector<std::shared_ptr<Destination>> destinations;  // in the members' order
  };
  struct Neighbour {
    wire::IpAddress address;
    std::optional<wire::IpAddress> ask_from;
  };
  struct Peer {
    Tunnel tunnel;
    wire::IpAddress next_hop;
  };

  Link link;
  std::map<size_t, Pool> pools;  // by Route::pool
  balancer::IdRouter id_router;
  std::vector<Neighbour> neighbours;
  std::map<uint32_t, Peer> peers;  // by server ID
  std::optional<wire::PrefixSet> tunnel_senders;
  // From the cluster secret: instances agree on each choice, and clients cannot predict it.
  uint64_t seed = 0;
  bool has_tcp = false;    // some pool takes TCP too
  bool has_names = false;  // some pool has servers that DNS may change
};

}  // namespace quicedge::passthrough
