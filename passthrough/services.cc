#include "passthrough/services.h"

#include <condition_variable>

#include "base/log.h"
#include "base/service_thread.h"
#include "crypto/id_issuer.h"
#include "dataplane/device/interface.h"
#include "passthrough/messages.h"

namespace quicedge::passthrough {
namespace {

using balancer::Forward;

constexpr auto kLogRound = std::chrono::milliseconds(250);
constexpr unsigned kRoundsToResolve = 8;

std::optional<wire::IpAddress> of_family(const std::vector<wire::IpAddress>& addresses,
                                         const wire::IpAddress& like) {
  const auto found = std::ranges::find(addresses, like.is_v4(), &wire::IpAddress::is_v4);
  return found != addresses.end() ? std::optional(*found) : std::nullopt;
}

void add_ids(const PassthroughSnapshot::Pool& pool, const crypto::ClusterSecrets& secrets,
             balancer::IdRouter& router) {
  std::vector<crypto::QuicLbCodec> codecs = pool.settings.quic_lb;
  if (pool.settings.shares_secret) {
    std::ranges::transform(secrets, std::back_inserter(codecs), crypto::IdIssuer::codec_of);
  }
  for (const crypto::QuicLbCodec& codec : codecs) {
    for (size_t i = 0; i < pool.backends.size(); ++i) {
      const auto& id = pool.settings.servers[i].id;
      if (id) router.add(codec, *id, pool.backends[i]->number);
    }
  }
}

}  // namespace

PassthroughServices::PassthroughServices(dataplane::Settings device) : device_(std::move(device)) {
  fixed_.listeners = device_.listeners;
  fixed_.sources = device_.source_addresses;
  // The kernel would answer our ports with ICMP, and take some of them for itself.
  const bool shared =
      device_.driver == dataplane::Driver::af_packet || device_.driver == dataplane::Driver::af_xdp;
  for (const wire::IpAddress& address : device_.source_addresses) {
    if (!shared || !dataplane::host_owns(address)) continue;
    throw std::runtime_error(fmt::format(
        "The host owns {}, so it cannot be one of dataplane.source_addresses; choose a free one.",
        address.to_string()));
  }
  for (const auto& [address, port] : device_.listeners) {
    if (of_family(fixed_.sources, address) || (shared && dataplane::host_owns(address))) continue;
    fixed_.sources.push_back(address);
  }
  if (device_.reply_via_gateway) fixed_.reply_gateways = device_.gateways;
  fixed_.mail = std::make_shared<Mail>(device_.workers);
}

// With direct server return, the server has the listener's address too and cannot answer to it.
std::vector<uint8_t> PassthroughServices::sources_for(const wire::IpAddress& server,
                                                      Forward forward) const {
  const size_t usable =
      forward == Forward::nat ? fixed_.sources.size() : device_.source_addresses.size();
  std::vector<uint8_t> sources;
  for (size_t i = 0; i < usable; ++i) {
    if (fixed_.sources[i].is_v4() == server.is_v4()) sources.push_back(i);
  }
  return sources;
}

void PassthroughServices::check(const std::vector<balancer::QuicPool>& pools) const {
  for (const balancer::QuicPool& pool : pools) {
    if (pool.forward == Forward::dsr && !pool.health_check) continue;
    for (const balancer::QuicServer& server : pool.servers) {
      if (!sources_for(server.address.address, pool.forward).empty()) continue;
      throw std::runtime_error(
          fmt::format("Pool {} has no address to write to {} from; add one that the host does not "
                      "own to dataplane.source_addresses, and restart.",
                      pool.name, server.address.to_string()));
    }
  }
}

std::shared_ptr<QuicBackend> PassthroughServices::enlist(const balancer::QuicPool& pool,
                                                         const wire::Endpoint& server) {
  const std::tuple key{pool.name, server, pool.forward};
  if (const auto known = entries_.find(key); known != entries_.end()) {
    known->second.listed = true;
    return known->second.backend;
  }
  auto made = std::make_shared<QuicBackend>();
  QuicBackend& backend = *made;
  backend.number = entries_.size();
  backend.pool = pool.name;
  backend.address = server;
  backend.forward = pool.forward;
  backend.next_hop = pool.forward == Forward::nat
                         ? of_family(device_.gateways, server.address).value_or(server.address)
                         : server.address;
  backend.sources = sources_for(server.address, pool.forward);
  backend.tallies = std::vector<QuicBackend::Tally>(device_.workers);
  entries_.emplace(key, Entry{.backend = made, .listed = true});
  return made;
}

std::shared_ptr<const PassthroughSnapshot> PassthroughServices::configure(
    const std::vector<balancer::QuicPool>& pools, const crypto::ClusterSecrets& secrets) {
  check(pools);
  auto snapshot = std::make_shared<PassthroughSnapshot>(fixed_);
  secrets.front().derive("flow choices", wire::Bytes{},
                         {reinterpret_cast<uint8_t*>(&snapshot->seed), sizeof snapshot->seed});
  for (const wire::IpAddress& gateway : fixed_.reply_gateways) {
    snapshot->neighbours.push_back({gateway, of_family(device_.source_addresses, gateway)});
  }

  const std::lock_guard lock(mutex_);
  for (auto& [key, entry] : entries_) entry.listed = false;
  for (const balancer::QuicPool& settings : pools) {
    PassthroughSnapshot::Pool& pool = snapshot->pools.emplace_back();
    pool.settings = settings;
    std::vector<balancer::Maglev::Member> members;
    for (const balancer::QuicServer& server : settings.servers) {
      const QuicBackend& backend = *pool.backends.emplace_back(enlist(settings, server.address));
      members.push_back({server.address.to_string(), server.weight});
      auto& neighbour = snapshot->neighbours.emplace_back();
      neighbour.address = backend.next_hop;
      if (!backend.sources.empty()) neighbour.ask_from = fixed_.sources[backend.sources.front()];
    }
    pool.maglev = balancer::Maglev(members);
    add_ids(pool, secrets, snapshot->id_router);
  }

  if (!pools.empty() && !logger_.joinable()) {
    logger_ = base::start_service_thread("passthrough", [this](const std::stop_token& stop) {
      std::condition_variable_any pause;
      std::unique_lock held(mutex_);
      while (!pause.wait_for(held, stop, kLogRound, [&] { return stop.stop_requested(); })) {
        log_changes();
      }
    });
  }
  return snapshot;
}

// Workers may not wait on a log.
void PassthroughServices::log_changes() {
  for (auto& [key, entry] : entries_) {
    if (!entry.listed) continue;
    const QuicBackend& backend = *entry.backend;
    if (!backend.resolved && ++entry.rounds_unresolved == kRoundsToResolve) {
      base::log_warning("pool {}: {} does not answer {}; is it on the link of {}?", backend.pool,
                        backend.next_hop.to_string(),
                        backend.next_hop.is_v4() ? "ARP" : "neighbour discovery", device_.device);
    }
    const bool up = backend.health.up();
    if (up == std::exchange(entry.logged_up, up)) continue;
    base::log(up ? base::LogLevel::info : base::LogLevel::warning, "pool {}: {} is {}",
              backend.pool, backend.address.to_string(), up ? "up" : "down: it fails its checks");
  }
}

void PassthroughServices::report(base::MetricSink& sink) const {
  const std::lock_guard lock(mutex_);
  for (const auto& [key, entry] : entries_) {
    const QuicBackend& backend = *entry.backend;
    double flows = 0;
    double opened = 0;
    for (const QuicBackend::Tally& tally : backend.tallies) {
      flows += static_cast<double>(tally.flows.value());
      opened += static_cast<double>(tally.opened.value());
    }
    if (!entry.listed && flows == 0) continue;
    const std::string server = backend.address.to_string();
    const base::MetricSink::Labels labels = {{"pool", backend.pool}, {"server", server}};
    sink.gauge("flows", "Passthrough flows to this server.", labels, flows);
    sink.counter("opened_flows_total", "Passthrough flows opened to this server.", labels, opened);
    if (!entry.listed) continue;
    sink.gauge("backend_up", "0 if the server fails its checks or a worker has ejected it.", labels,
               backend.resolved && backend.health.up());
    sink.counter("backend_checks_skipped_total",
                 "Checks left out for want of our own descriptors or memory.", labels,
                 backend.skipped_checks.value());
  }
}

}  // namespace quicedge::passthrough
