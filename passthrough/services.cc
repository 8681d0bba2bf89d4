#include "passthrough/services.h"

#include "base/log.h"
#include "crypto/id_issuer.h"

namespace quicedge::passthrough {
namespace {

using balancer::Forward;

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

void PassthroughServices::check(const balancer::PoolSettings& pool) const {
  if (!pool.passes_through() || (pool.quic.forward == Forward::dsr && !pool.health_check)) return;
  for (const balancer::ServerSettings& server : pool.servers) {
    if (!link_.sources_for(server.address.endpoint.address, pool.quic.forward).empty()) continue;
    throw std::runtime_error(
        fmt::format("Pool {} has no source address to reach {} from; add one that the host does "
                    "not own to dataplane.source_addresses.",
                    pool.name, server.address.to_string()));
  }
}

std::shared_ptr<Destination> PassthroughServices::destination_of(
    const std::string& pool, const wire::Endpoint& address, Forward forward,
    const std::shared_ptr<balancer::Server>& server) {
  const auto [place, added] = entries_.try_emplace({pool, address, forward});
  Entry& entry = place->second;
  if (added) entry.number = take_number();
  if (server) entry.server = server;
  if (auto known = entry.destination.lock()) return known;

  auto destination = std::make_shared<Destination>(
      Destination{.number = entry.number,
                  .pool = pool,
                  .address = address,
                  .forward = forward,
                  .next_hop = link_.next_hop(address.address, forward),
                  .sources = link_.sources_for(address.address, forward),
                  .counters = std::vector<Destination::Counters>(workers_)});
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
    destinations.push_back(destination_of(server.pool, server.address, server.forward, nullptr));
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

std::shared_ptr<const PassthroughSnapshot> PassthroughServices::configure(
    const std::vector<balancer::ResolvedPool>& pools, const crypto::ClusterSecrets& secrets) {
  auto snapshot = std::make_shared<PassthroughSnapshot>(link_);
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
    PassthroughSnapshot::Pool& pool = snapshot->pools[index] = {pools[index]};
    for (const auto& server : pool.members->servers) {
      const Destination& added = *pool.destinations.emplace_back(
          destination_of(settings.name, server->address.endpoint, settings.quic.forward, server));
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
