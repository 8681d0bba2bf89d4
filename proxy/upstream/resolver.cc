#include "proxy/upstream/resolver.h"

#include <deque>

#include "base/background.h"
#include "base/log.h"

namespace quicedge::proxy {
namespace {

using Kind = wire::ServerAddress::Kind;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kRetryInterval = std::chrono::seconds(2);
constexpr base::Duration kShortestTtl = std::chrono::seconds(1);
constexpr size_t kLookupsAtOnce = 32;
constexpr base::Duration kLookupPoll = std::chrono::milliseconds(10);

using Lookup = base::Background<balancer::Resolution>;

Lookup start_lookup(const LookUp& look_up, const std::string& name) {
  return {"lookup", [look_up, name] { return look_up(name); }};
}

}  // namespace

balancer::HostAddresses look_up_all(const std::set<std::string>& names, const LookUp& look_up) {
  balancer::HostAddresses found;
  std::deque<Lookup> running;
  auto next = names.begin();
  for (const std::string& name : names) {
    while (next != names.end() && running.size() < kLookupsAtOnce) {
      running.push_back(start_lookup(look_up, *next++));
    }
    found[name] = running.front().take();
    running.pop_front();
  }
  return found;
}

std::set<std::string> host_names_in(const std::vector<balancer::PoolSettings>& pools) {
  std::set<std::string> names;
  for (const balancer::PoolSettings& pool : pools) {
    for (const balancer::ServerSettings& server : pool.servers) {
      if (server.address.kind == Kind::name) names.insert(server.address.name);
    }
  }
  return names;
}

Resolver::Resolver(balancer::PoolSet& pools, LookUp look_up)
    : pools_(pools),
      look_up_(std::move(look_up)),
      thread_(base::start_service_thread("resolver",
                                         [this](const std::stop_token& stop) { run(stop); })) {}

void Resolver::configure(const std::vector<std::shared_ptr<balancer::Pool>>& pools,
                         balancer::HostAddresses resolved) {
  std::map<std::string, Name> names;
  for (const auto& pool : pools) {
    const base::Duration interval = pool->settings().resolve_interval;
    for (const balancer::ServerSettings& server : pool->settings().servers) {
      if (server.address.kind != Kind::name) continue;
      Name& name = names.try_emplace(server.address.name, Name{.interval = interval}).first->second;
      name.interval = std::min(name.interval, interval);
    }
  }

  std::unique_lock lock(mutex_);
  std::set<std::string> unknown;
  for (const auto& [host, name] : names) {
    if (!names_.contains(host) && !resolved.contains(host)) unknown.insert(host);
  }
  lock.unlock();
  resolved.merge(look_up_all(unknown, look_up_));
  lock.lock();

  for (auto& [host, name] : names) {
    if (const auto known = names_.find(host); known != names_.end()) {
      name.addresses = known->second.addresses;
      name.failing = known->second.failing;
      name.unpublished = known->second.unpublished;
      name.due = Clock::now();
      continue;
    }
    update(host, name, resolved[host]);
    pools_.set_addresses(host, name.addresses);
  }
  names_ = std::move(names);
  reconfigured_ = true;
  wake_.notify_one();
}

// Lookups run side by side, so that a silent name delays no other, nor the exit.
void Resolver::run(const std::stop_token& stop) {
  std::map<std::string, Lookup> running;
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    for (auto entry = running.begin(); entry != running.end();) {
      const bool finished = entry->second.is_finished();
      if (finished) publish(entry->first, entry->second.take());
      entry = finished ? running.erase(entry) : std::next(entry);
    }

    const base::Instant now = Clock::now();
    base::Instant next = now + std::chrono::hours(1);
    for (const auto& [host, name] : names_) {
      if (name.due > now) {
        next = std::min(next, name.due);
      } else if (!running.contains(host) && running.size() < kLookupsAtOnce) {
        try {
          running.emplace(host, start_lookup(look_up_, host));
        } catch (const std::system_error&) {
          next = std::min(next, now + kRetryInterval);
        }
      }
    }
    if (!running.empty()) next = std::min(next, now + kLookupPoll);
    wake_.wait_until(lock, stop, next, [this] { return std::exchange(reconfigured_, false); });
  }
}

void Resolver::publish(const std::string& host, balancer::Resolution found) {
  const auto name = names_.find(host);
  if (name == names_.end()) return;
  name->second.unpublished |= update(host, name->second, std::move(found));
  if (!name->second.unpublished) return;
  pools_.set_addresses(host, name->second.addresses);
  name->second.unpublished = false;
}

bool Resolver::update(const std::string& host, Name& name, balancer::Resolution found) {
  const bool failed = found.targets.empty();
  if (failed && !name.failing) {
    base::log_warning(
        "cannot resolve {}; {} until it can be", host,
        name.addresses.empty() ? "it gets no requests" : "its last addresses stay in use");
  }
  name.failing = failed;
  const base::Duration life =
      failed ? kRetryInterval : std::max(found.ttl.value_or(name.interval), kShortestTtl);
  name.due = Clock::now() + std::min(name.interval, life);
  std::ranges::sort(found.targets);
  if (failed || found.targets == name.addresses) return false;
  name.addresses = std::move(found.targets);
  return true;
}

}  // namespace quicedge::proxy
