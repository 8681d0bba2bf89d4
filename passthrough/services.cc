#include "passthrough/services.h"

#include "base/log.h"
#include "crypto/id_issuer.h"

namespace quicedge::passthrough {
namespace {

using balancer::Forward;
using Reach = Destination::Reach;

constexpr base::Duration kNeighbourPatience = std::chrono::seconds(2);

void add_ids(const PassthroughSnapshot::Pool& pool, const crypto::ClusterSecrets& secrets,
             balancer::IdRouter& router) {
  const balancer::QuicOptions& options = pool.pool->settings().quic;
  std::vector<crypto::QuicLbCodec> codecs = options.quic_lb;
  if (options.shares_secret) {
    std::ranges::transform(secrets, std::back_inserter(codecs), crypto::IdIssuer::codec_of);
  }
  for (const crypto::QuicLbCodec& codec : codecs) {
    for (size_t i = 0; i < pool.destinations.size(); ++i) {
      if (const auto& id = pool.members->ids[i])
        router.add(codec, *id, pool.destinations[i]->number);
    }
  }
}

}  // namespace

Reach PassthroughServices::reach_of(const wire::Endpoint& server, Forward forward) const {
  if (link_.is_ours(server)) return Reach::none;
  if (forward == Forward::nat && link_.is_on_this_host(server.address)) return Reach::socket;
  const bool has_source =
      forward == Forward::dsr || !link_.sources_for(server.address, forward).empty();
  const bool is_ours = link_.is_ours({server.address});
  return has_source && !is_ours && server.address.can_be_a_peer() ? Reach::device : Reach::none;
}

void PassthroughServices::check(const balancer::PoolSettings& pool) const {
  const Forward forward = pool.quic.forward;
  if (!pool.passes_through() || (forward == Forward::dsr && !pool.health_check)) return;
  for (const balancer::ServerSettings& server : pool.servers) {
    const wire::Endpoint& address = server.address.endpoint;
    if (!server.address.name.empty() || reach_of(address, forward) == Reach::socket) continue;
    if (link_.is_ours({address.address})) {
      throw std::runtime_error(
          fmt::format("Pool {} has {}, an address that only quicedge answers for; "
                      "write the server's.",
                      pool.name, address.to_string()));
    }
    if (!link_.sources_for(address.address, forward).empty()) continue;
    throw std::runtime_error(
        fmt::format("Pool {} has no source address to reach {} from; add one that the host does "
                    "not own to dataplane.source_addresses.",
                    pool.name, address.to_string()));
  }
}

// The file has been checked, but its [dataplane] may not be the one that is running.
void PassthroughServices::check(const ClusterSettings& cluster) const {
  for (const auto& [id, address] : cluster.peers) {
    if (!link_.sources_for(address, Forward::gue).empty() &&
        link_.next_hop(address, Forward::gue) != address)
      continue;
    throw std::runtime_error(
        fmt::format("This process has no source address or no gateway to reach peer {} "
                    "through; upgrade to the new [dataplane].",
                    address.to_string()));
  }
}

std::shared_ptr<Destination> PassthroughServices::destination_of(
    const std::string& pool, const wire::Endpoint& address, Method method,
    const std::shared_ptr<balancer::Server>& server) {
  const Forward forward = method.forward;
  const auto [place, added] = entries_.try_emplace({pool, address, method});
  Entry& entry = place->second;
  if (added) entry.number = take_number();
  if (server) entry.server = server;
  if (auto known = entry.destination.lock()) return known;

  auto destination = std::make_shared<Destination>(
      Destination{.number = entry.number,
                  .pool = pool,
                  .address = address,
                  .method = method,
                  .reach = reach_of(address, forward),
                  .next_hop = link_.next_hop(address.address, forward),
                  .sources = link_.sources_for(address.address, forward),
                  .counters = std::vector<Destination::Counters>(workers_)});
  if (is_tunnel(forward) && destination->reach == Reach::device)
    destination->tunnel = link_.tunnel_to(address.address, forward);
  entry.destination = destination;
  entry.warn_at = std::chrono::steady_clock::now() + kNeighbourPatience;
  return destination;
}

std::vector<std::shared_ptr<Destination>> PassthroughServices::destinations_of(
    const SavedFlows& saved) {
  const std::lock_guard lock(mutex_);
  std::vector<std::shared_ptr<Destination>> destinations;
  destinations.reserve(saved.servers.size());
  for (const SavedFlows::Server& server : saved.servers) {
    destinations.push_back(destination_of(server.pool, server.address, server.method, nullptr));
  }
  return destinations;
}

uint32_t PassthroughServices::take_number() {
  if (free_numbers_.empty()) return numbers_++;
  const uint32_t number = free_numbers_.back();
  free_numbers_.pop_back();
  return number;
}

PassthroughSnapshot::Neighbour PassthroughServices::neighbour(
    const wire::IpAddress& address, const std::vector<uint8_t>& sources) const {
  if (sources.empty()) return {address};
  return {address, link_.sources()[sources.front()]};
}

void PassthroughServices::add_cluster(const ClusterSettings& cluster,
                                      PassthroughSnapshot& snapshot) const {
  std::vector<wire::Prefix> senders = cluster.tunnel_from;
  for (const auto& [id, address] : cluster.peers) {
    const wire::IpAddress next_hop = link_.next_hop(address, Forward::gue);
    snapshot.peers[id] = {link_.tunnel_to(address, Forward::gue), next_hop};
    snapshot.neighbours.push_back(neighbour(next_hop, link_.sources_for(next_hop, Forward::gue)));
    senders.push_back({address, address.is_v4() ? 32U : 128U});
  }
  if (!senders.empty()) snapshot.tunnel_senders.emplace(senders);
}

std::shared_ptr<const PassthroughSnapshot> PassthroughServices::configure(
    const std::vector<balancer::ResolvedPool>& pools, const crypto::ClusterSecrets& secrets,
    const ClusterSettings& cluster) {
  auto snapshot = std::make_shared<PassthroughSnapshot>(link_);
  add_cluster(cluster, *snapshot);
  secrets.front().derive("flow choices", wire::Bytes{},
                         {reinterpret_cast<uint8_t*>(&snapshot->seed), sizeof snapshot->seed});
  for (const wire::IpAddress& gateway : link_.reply_gateways()) {
    snapshot->neighbours.push_back(neighbour(gateway, link_.sources_for(gateway, Forward::dsr)));
  }

  const std::lock_guard lock(mutex_);
  std::erase_if(entries_, [this](const auto& each) {
    const bool unused = each.second.destination.expired();
    if (unused) free_numbers_.push_back(each.second.number);
    return unused;
  });
  for (auto& [key, entry] : entries_) entry.server.reset();
  for (size_t index = 0; index < pools.size(); ++index) {
    const balancer::PoolSettings& settings = pools[index].pool->settings();
    if (!settings.passes_through()) continue;
    snapshot->has_tcp |= settings.quic.tcp;
    for (const balancer::ServerSettings& server : settings.servers)
      snapshot->has_names |= !server.address.name.empty();
    const Method method{settings.quic.forward, settings.quic.proxy_protocol};
    PassthroughSnapshot::Pool& pool = snapshot->pools[index] = {pools[index]};
    for (const auto& server : pool.members->servers) {
      const Destination& added = *pool.destinations.emplace_back(
          destination_of(settings.name, server->address.endpoint, method, server));
      if (added.reach == Reach::device)
        snapshot->neighbours.push_back(neighbour(added.next_hop, added.sources));
    }
    add_ids(pool, secrets, snapshot->id_router);
  }
  return snapshot;
}

void PassthroughServices::log_unreachable(base::Instant now) {
  const std::lock_guard lock(mutex_);
  for (auto& [key, entry] : entries_) {
    if (!entry.server || !entry.warn_at || now < *entry.warn_at) continue;
    entry.warn_at.reset();
    const auto destination = entry.destination.lock();
    if (!destination || entry.server->health.is_reachable()) continue;
    if (destination->reach == Reach::none) {
      base::log_warning(
          "pool {}: {} resolves to {}, which is our own address, or one that no source "
          "address can reach",
          destination->pool, entry.server->host, destination->address.to_string());
      continue;
    }
    const wire::IpAddress& next_hop = destination->next_hop;
    base::log_warning("pool {}: {} does not answer {}; is it on the link of {}?", destination->pool,
                      next_hop.to_string(), next_hop.is_v4() ? "ARP" : "neighbour discovery",
                      device_name_);
  }
}

void PassthroughServices::report(base::MetricSink& sink) const {
  const std::lock_guard lock(mutex_);
  for (const auto& [key, entry] : entries_) {
    const auto held = entry.destination.lock();
    if (!held) continue;
    const Destination& destination = *held;
    const auto flows = static_cast<double>(destination.flows());
    double opened = 0;
    for (const Destination::Counters& counters : destination.counters) {
      opened += static_cast<double>(counters.opened.value());
    }
    if (!entry.server && flows == 0) continue;
    const std::string server = destination.address.to_string();
    const base::MetricSink::Labels labels = {{"pool", destination.pool}, {"server", server}};
    sink.gauge("flows", "Passthrough flows to this server.", labels, flows);
    sink.counter("opened_flows_total", "Passthrough flows opened to this server.", labels, opened);
  }
}

}  // namespace quicedge::passthrough
