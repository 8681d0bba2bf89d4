#include "balancer/pool_set.h"

#include <fmt/format.h>
#include <set>
#include <stdexcept>

namespace quicedge::balancer {
namespace {

using Kind = wire::ServerAddress::Kind;

bool uses_name(const PoolSettings& pool, const std::string& host) {
  return std::ranges::any_of(pool.servers, [&](const ServerSettings& server) {
    return server.address.kind == Kind::name && server.address.name == host;
  });
}

// Gathers a pool's members, and takes over the servers that it had before.
class MemberList {
 public:
  MemberList(const PoolSettings& pool, const Members* previous, const SavedHealth& restored,
             unsigned workers)
      : pool_(pool), restored_(restored), workers_(workers), previous_(previous) {
    members_.state = previous != nullptr ? previous->state : std::make_shared<PoolState>(workers);
    if (previous == nullptr) return;
    for (const auto& server : previous->servers) known_[server->address] = server;
  }

  // Two names may lead to one address, which then counts once.
  void add(const wire::ServerAddress& address, std::string_view host,
           const ServerSettings& settings, const Target& target = {}) {
    if (!added_.insert(address).second) return;
    std::shared_ptr<Server> server = known_[address];
    if (!server || server->host != host) {
      server = std::make_shared<Server>(address, std::string(host), workers_);
      server->health.set_reachable(!pool_.passes_through());
      if (previous_ != nullptr) server->health.note_change();
      const auto saved = restored_.find({pool_.name, server->label});
      if (saved != restored_.end()) server->health.restore(saved->second);
    }
    const unsigned weight = settings.weight * target.weight;
    hashed_.push_back({server->label, weight});
    members_.servers.push_back(std::move(server));
    members_.weights.push_back(weight);
    members_.ids.push_back(settings.id);
    members_.max_requests.push_back(settings.max_requests);
    members_.tiers.push_back((settings.backup ? kFirstBackupTier : 0) + target.priority);
  }

  // The first key makes the cookies that are sent.
  void add_cookies(const std::vector<crypto::KeyedHash>& keys) {
    for (size_t index = 0; index < members_.servers.size(); ++index) {
      for (const crypto::KeyedHash& key : keys) {
        const std::string cookie =
            fmt::format("{:016x}", key(wire::as_bytes(members_.servers[index]->label)));
        members_.by_cookie[cookie] = index;
        if (&key == &keys.front()) members_.cookies.push_back(cookie);
      }
    }
  }

  Members finish() && {
    if (pool_.hashes())
      members_.maglev =
          Maglev(std::move(hashed_), previous_ != nullptr ? &previous_->maglev : nullptr);
    return std::move(members_);
  }

 private:
  static constexpr unsigned kFirstBackupTier = 1 << 16;  // above every SRV priority

  const PoolSettings& pool_;
  const SavedHealth& restored_;
  const unsigned workers_;
  const Members* const previous_;
  std::map<wire::ServerAddress, std::shared_ptr<Server>> known_;
  std::set<wire::ServerAddress> added_;
  std::vector<Maglev::Member> hashed_;
  Members members_;
};

crypto::KeyedHash cookie_key(const crypto::ClusterSecret& secret) {
  std::array<uint8_t, sizeof(crypto::KeyedHash::Key)> key{};
  secret.derive("sticky cookie", wire::Bytes(), key);
  return crypto::KeyedHash(std::bit_cast<crypto::KeyedHash::Key>(key));
}

void report_server(base::MetricSink& sink, const PoolSettings& pool, const Server& server,
                   base::Instant now) {
  const Health& health = server.health;
  const base::MetricSink::Labels labels = {{"pool", pool.name}, {"server", server.label}};
  sink.gauge("backend_up", "0 if the server fails its health checks or a worker has ejected it.",
             labels, health.is_up(now));
  sink.gauge("backend_drained", "1 if `quicedge server drain` has taken the server out of service.",
             labels, health.is_drained());
  sink.gauge("backend_checked", "1 if the server has active health checks.", labels,
             pool.health_check.has_value());
  sink.counter("backend_checks_failed_total", "Health checks that failed.", labels,
               health.failed_checks());
  sink.counter("backend_checks_skipped_total",
               "Health checks skipped because we had no descriptor or memory for them.", labels,
               health.skipped_checks());
  if (pool.passes_through()) return;
  sink.counter("backend_failures_total", "Attempts at a request that failed at this server.",
               labels, health.failures());
  server.traffic.report(sink, "backend", {"pool", pool.name}, {"server", server.label});
}

}  // namespace

void PoolSet::replace(const std::vector<std::shared_ptr<Pool>>& pools,
                      const crypto::ClusterSecrets& secrets) {
  const std::lock_guard lock(mutex_);
  cookie_keys_.clear();
  std::ranges::transform(secrets, std::back_inserter(cookie_keys_), cookie_key);
  std::map<std::pair<std::string_view, Protocol>, const Members*> previous;
  for (const auto& [pool, members] : entries_) {
    previous[{pool->settings().name, pool->settings().protocol}] = members.get();
  }
  std::vector<Entry> entries;
  std::set<std::string_view> names;
  for (const auto& pool : pools) {
    const PoolSettings& settings = pool->settings();
    publish(entries.emplace_back(Entry{pool}), previous[{settings.name, settings.protocol}]);
    for (const ServerSettings& server : settings.servers) names.insert(server.address.name);
  }
  entries_ = std::move(entries);
  restored_.clear();
  std::erase_if(addresses_, [&](const auto& entry) { return !names.contains(entry.first); });
  if (observer_) observer_();
}

void PoolSet::set_addresses(const std::string& host, const std::vector<Target>& targets) {
  const std::lock_guard lock(mutex_);
  addresses_[host] = targets;
  for (Entry& entry : entries_) {
    if (uses_name(entry.pool->settings(), host)) publish(entry, entry.members.get());
  }
  if (observer_) observer_();
}

void PoolSet::publish(Entry& entry, const Members* previous) const {
  MemberList list(entry.pool->settings(), previous, restored_, workers_);
  for (const ServerSettings& server : entry.pool->settings().servers) {
    const wire::ServerAddress& address = server.address;
    if (address.kind == Kind::ip) {
      list.add(address, address.endpoint.address.to_string(), server);
    } else if (address.kind == Kind::unix_socket) {
      list.add(address, "localhost", server);
    } else if (const auto found = addresses_.find(address.name); found != addresses_.end()) {
      // A certificate is checked against the service's domain, since DNS could name any target
      // (RFC 9525 §6.1.1).
      const std::string_view domain = wire::service_domain(address.name);
      for (const Target& target : found->second) {
        const uint16_t port = address.endpoint.port != 0 ? address.endpoint.port : target.port;
        list.add({.endpoint = {target.address, port}}, domain.empty() ? address.name : domain,
                 server, target);
      }
    }
  }
  if (!entry.pool->settings().http.sticky_cookie.empty()) list.add_cookies(cookie_keys_);
  entry.members = std::make_shared<const Members>(std::move(list).finish());
  entry.pool->publish(entry.members, workers_);
}

void PoolSet::observe(std::function<void()> observer) {
  const std::lock_guard lock(mutex_);
  observer_ = std::move(observer);
}

std::vector<ResolvedPool> PoolSet::pools() const {
  const std::lock_guard lock(mutex_);
  std::vector<ResolvedPool> pools;
  pools.reserve(entries_.size());
  for (const auto& [pool, members] : entries_) pools.push_back({pool, members});
  return pools;
}

std::vector<std::string> PoolSet::set_drained(const std::string& pool, const std::string& server,
                                              bool drained) {
  const std::vector<ResolvedPool> all = pools();
  const auto found = std::ranges::find_if(
      all, [&](const ResolvedPool& each) { return each.pool->settings().name == pool; });
  if (found == all.end()) {
    throw std::runtime_error(fmt::format("there is no pool {}", wire::printable(pool)));
  }
  std::vector<std::string> matched;
  std::vector<std::string> others;
  for (const auto& member : found->members->servers) {
    const bool matches =
        server == member->label || server == member->host ||
        server == fmt::format("{}:{}", member->host, member->address.endpoint.port);
    if (matches) member->health.set_drained(drained);
    (matches ? matched : others).push_back(member->label);
  }
  if (matched.empty()) {
    throw std::runtime_error(fmt::format("pool {} has no server {}; it has {}", pool,
                                         wire::printable(server), fmt::join(others, ", ")));
  }
  return matched;
}

SavedHealth PoolSet::save() const {
  SavedHealth saved;
  for (const auto& [pool, members] : pools()) {
    for (const auto& server : members->servers) {
      saved[{pool->settings().name, server->label}] = server->health.save();
    }
  }
  return saved;
}

void PoolSet::report(base::MetricSink& sink, base::Instant now) const {
  for (const ResolvedPool& each : pools()) {
    const PoolSettings& pool = each.pool->settings();
    for (const auto& server : each.members->servers) report_server(sink, pool, *server, now);
    const base::Label name{"pool", pool.name};
    sink.gauge("pool_servers_up", "Servers that are up and not drained.", {name},
               each.servers_up(now));
    if (pool.passes_through()) continue;
    sink.gauge("pool_requests_queued", "Requests that wait because of the servers' max_requests.",
               {name}, each.members->state->queued);
    each.members->state->traffic.report(sink, "pool", name);
  }
}

}  // namespace quicedge::balancer
