#include "app/config/fleet.h"

#include <fmt/core.h>

#include "app/config/access_lists.h"

namespace quicedge::app::config {
namespace {

constexpr size_t kMaxPeers = 4096;

const wire::IpAddress* first_like(const std::vector<wire::IpAddress>& addresses,
                                  const wire::IpAddress& like) {
  const auto found = std::ranges::find(addresses, like.is_v4(), &wire::IpAddress::is_v4);
  return found != addresses.end() ? &*found : nullptr;
}

// The list may have this instance too, so that all can have the same one.
void check_peer(const Value& value, const wire::IpAddress& address, bool is_self,
                const dataplane::Settings& device) {
  const wire::IpAddress* source = first_like(device.source_addresses, address);
  const int family = address.is_v4() ? 4 : 6;
  if (!address.can_be_a_peer()) {
    value.error(
        "this is a wildcard, loopback or multicast address; write the peer's source address");
  } else if (source == nullptr) {
    value.error(
        fmt::format("there is no source address to reach it from; add an IPv{} one to "
                    "dataplane.source_addresses",
                    family));
  } else if (first_like(device.gateways, address) == nullptr) {
    value.error(fmt::format(
        "peers are reached through a router; add an IPv{} one to dataplane.gateway", family));
  } else if (is_self && address != *source) {
    value.error(
        fmt::format("this entry has our own server_id, and we send from {}; write that address",
                    source->to_string()));
  } else if (!is_self && std::ranges::count(device.source_addresses, address) > 0) {
    value.error("this is our own address, with another server_id; correct one of them");
  }
}

void read_peers(const Table& cluster, Config& config) {
  const std::vector<Table> tables = cluster["peers"].tables();
  config.edge.lists_peers = !tables.empty();
  if (tables.empty()) return;
  if (tables.size() > kMaxPeers)
    return cluster["peers"].error(
        fmt::format("there may be up to {} peers; list fewer", kMaxPeers));
  cluster["secret_file"].required(R"("edge.secret")");
  cluster["server_id"].required("1");
  auto& peers = config.edge.cluster.peers;
  for (const Table& table : tables) {
    const auto id = table["server_id"].required("2").integer<uint32_t>();
    const auto address = table["address"].required(R"("192.0.2.32")").address();
    if (!id || !address) continue;
    check_peer(table["address"], *address, id == config.edge.server_id, config.dataplane);
    if (!peers.emplace(*id, *address).second)
      table["server_id"].error("another peer has this ID; give each its own");
  }
  if (config.edge.server_id) peers.erase(*config.edge.server_id);
}

void read_preferred_address(const Value& value, const wire::Endpoint& listener, Config& config) {
  engine::PreferredAddress preferred{listener};
  for (const Value& item : value.list()) {
    const auto endpoint = item.endpoint();
    if (!endpoint) continue;
    auto& of_family = endpoint->address.is_v4() ? preferred.v4 : preferred.v6;
    if (std::ranges::count(config.dataplane.listeners, *endpoint) == 0) {
      item.error(fmt::format("no listener has {}; add a [[listener]] with that address",
                             endpoint->to_string()));
    } else if (endpoint->address == listener.address) {
      item.error("this is the listener's own IP address; write one that only this instance has");
    } else if (of_family) {
      item.error("there is one preferred address for IPv4 and one for IPv6; keep one of each");
    }
    of_family = endpoint;
  }
  if (preferred.v4 || preferred.v6) config.edge.preferred_addresses.push_back(preferred);
}

void read_listener(const Table& table, Config& config) {
  const Value preferred = table["preferred_address"];
  const Value proxies = table["udp_proxy_protocol_from"];
  const std::vector<wire::Prefix> senders = read_prefix_list(proxies);
  const auto listener = listener_address(table);
  if (!listener) return;
  read_preferred_address(preferred, *listener, config);
  if (senders.empty()) return;
  config.edge.proxies.push_back({*listener, wire::PrefixSet(senders)});
  if (std::ranges::any_of(config.routing.routes, &balancer::Route::passthrough)) {
    proxies.warn(
        "clients that come through these senders are refused on passthrough routes; "
        "pass those through on the load balancer in front");
  }
}

}  // namespace

void read_fleet(const Table& root, Config& config) {
  const Table cluster = root["cluster"].table();
  read_peers(cluster, config);
  config.edge.cluster.tunnel_from = read_prefix_list(cluster["tunnel_from"]);
  if (!config.edge.cluster.tunnel_from.empty() && config.dataplane.source_addresses.empty()) {
    cluster["tunnel_from"].error(
        "a tunnel ends at an address of this instance's own; add one to "
        "dataplane.source_addresses");
  }
  for (const Value& item : root["listener"].list()) {
    if (item.is_table()) read_listener(item.table(), config);
  }
}

}  // namespace quicedge::app::config
