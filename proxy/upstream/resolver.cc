#include "proxy/upstream/resolver.h"

#include <netdb.h>

#include "base/log.h"
#include "base/service_thread.h"

namespace quicedge::proxy {
namespace {

using Kind = wire::ServerAddress::Kind;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kRetryInterval = std::chrono::seconds(2);

std::shared_ptr<balancer::Backend> find_or_make(const balancer::Members* previous,
                                                wire::ServerAddress address, std::string host) {
  if (previous != nullptr) {
    for (const auto& backend : previous->backends) {
      if (backend->address == address && backend->host == host) return backend;
    }
  }
  return std::make_shared<balancer::Backend>(std::move(address), std::move(host));
}

}  // namespace

std::vector<wire::IpAddress> system_look_up(const std::string& name) {
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  if (getaddrinfo(name.c_str(), nullptr, &hints, &first) != 0) return {};
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(first, freeaddrinfo);
  std::vector<wire::IpAddress> addresses;
  for (const addrinfo* entry = first; entry != nullptr; entry = entry->ai_next) {
    addresses.push_back(wire::Endpoint::from(*entry->ai_addr).address);
  }
  return addresses;
}

Resolver::Resolver(LookUp look_up)
    : look_up_(std::move(look_up)),
      thread_(base::start_service_thread("resolver",
                                         [this](const std::stop_token& stop) { run(stop); })) {}

void Resolver::configure(const Pools& pools) {
  std::map<std::string, Name> names;
  for (const auto& pool : pools) {
    const base::Duration interval = pool->settings().resolve_interval;
    for (const balancer::Server& server : pool->settings().servers) {
      if (server.address.kind != Kind::name) continue;
      Name& name = names.try_emplace(server.address.name, Name{.interval = interval}).first->second;
      name.interval = std::min(name.interval, interval);
    }
  }

  std::unique_lock lock(mutex_);
  for (auto& [host, name] : names) {
    if (const auto known = names_.find(host); known != names_.end()) {
      name.addresses = known->second.addresses;
      name.failing = known->second.failing;
      name.due = Clock::now();
      continue;
    }
    lock.unlock();
    update(host, name, look_up_(host));
    lock.lock();
  }
  names_ = std::move(names);
  for (const auto& pool : pools) {
    const auto old = std::ranges::find(pools_, pool->settings().name,
                                       [](const auto& other) { return other->settings().name; });
    publish(*pool, old != pools_.end() ? (*old)->members().get() : nullptr);
  }
  pools_ = pools;
  reconfigured_ = true;
  wake_.notify_one();
}

Resolver::Pools Resolver::pools() const {
  const std::lock_guard lock(mutex_);
  return pools_;
}

void Resolver::run(const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    const auto next =
        std::ranges::min_element(names_, {}, [](const auto& entry) { return entry.second.due; });
    const base::Instant due =
        next != names_.end() ? next->second.due : Clock::now() + std::chrono::hours(1);
    if (due > Clock::now()) {
      wake_.wait_until(lock, stop, due, [this] { return std::exchange(reconfigured_, false); });
      continue;
    }

    const std::string host = next->first;
    lock.unlock();
    std::vector<wire::IpAddress> found = look_up_(host);
    lock.lock();
    const auto name = names_.find(host);
    if (name == names_.end()) continue;
    name->second.unpublished |= update(host, name->second, std::move(found));
    if (!name->second.unpublished) continue;
    for (const auto& pool : pools_) {
      const auto has_host = [&](const auto& server) { return server.address.name == host; };
      if (std::ranges::any_of(pool->settings().servers, has_host)) {
        publish(*pool, pool->members().get());
      }
    }
    name->second.unpublished = false;
  }
}

bool Resolver::update(const std::string& host, Name& name, std::vector<wire::IpAddress> found) {
  const bool failed = found.empty();
  if (failed && !name.failing) {
    base::log_warning("cannot resolve {}; {} until it can be", host,
                      name.addresses.empty() ? "it gets no requests" : "its last addresses stand");
  }
  name.failing = failed;
  name.due = Clock::now() + (failed ? std::min(name.interval, kRetryInterval) : name.interval);
  std::ranges::sort(found);
  if (failed || found == name.addresses) return false;
  name.addresses = std::move(found);
  return true;
}

void Resolver::publish(balancer::SharedPool& pool, const balancer::Members* previous) {
  balancer::Members members;
  std::vector<balancer::Maglev::Member> hashed;
  const auto add = [&](wire::ServerAddress address, std::string host, unsigned weight) {
    const auto same = [&](const auto& backend) { return backend->address == address; };
    if (std::ranges::any_of(members.backends, same)) return;
    members.backends.push_back(find_or_make(previous, std::move(address), std::move(host)));
    members.weights.push_back(weight);
    hashed.push_back({members.backends.back()->label, weight});
  };
  for (const auto& [address, weight] : pool.settings().servers) {
    if (address.kind == Kind::ip) add(address, address.endpoint.address.to_string(), weight);
    if (address.kind == Kind::unix_socket) add(address, "localhost", weight);
    if (address.kind != Kind::name) continue;
    for (const wire::IpAddress& ip : names_.at(address.name).addresses) {
      add({.endpoint = {ip, address.endpoint.port}}, address.name, weight);
    }
  }
  if (pool.settings().policy == balancer::Policy::client_hash) {
    members.maglev = balancer::Maglev(hashed);
  }
  pool.publish(std::move(members));
}

}  // namespace quicedge::proxy
