#include "app/config/quic_pools.h"

#include <fmt/core.h>

#include <map>

#include "app/config/access_lists.h"
#include "app/config/pools.h"
#include "wire/writer.h"

namespace quicedge::app::config {
namespace {

using namespace std::chrono_literals;
using balancer::Forward;
using balancer::PoolSettings;
using balancer::ServerId;

constexpr size_t kClusterIdSize = sizeof(uint32_t);

ServerId server_id_of(uint64_t number) {
  std::array<uint8_t, sizeof number> bytes{};
  wire::Writer(bytes).u64(number);
  return ServerId::from(bytes);
}

std::optional<ServerId> read_server_id(const Value& value) {
  if (!value.is_string()) {
    const auto number = value.integer<uint64_t>();
    return number ? std::optional(server_id_of(*number)) : std::nullopt;
  }
  const auto bytes = wire::from_hex(*value.string());
  if (bytes && !bytes->empty() && bytes->size() <= 15) return ServerId::from(*bytes);
  value.error(R"(not a server ID; write a number, or 1 to 15 bytes in hex such as "c4605e")");
  return std::nullopt;
}

void check_server_id(const Value& value, const std::optional<ServerId>& id,
                     const PoolSettings& pool) {
  if (!pool.quic.shares_secret && pool.quic.quic_lb.empty()) {
    if (value)
      value.error(
          "this pool does not route by connection ID; add shares_secret or quic_lb, or remove it");
    return;
  }
  if (!id) return;
  size_t size = pool.quic.shares_secret ? kClusterIdSize : id->octets.size();
  for (const auto& codec : pool.quic.quic_lb) size = std::min(size, codec.server_id_size());
  if (!id->fits(size)) {
    value.error(fmt::format("this pool's server IDs have {} bytes; write one that fits", size));
  } else if (std::ranges::count(pool.servers, id, &balancer::ServerSettings::id) > 0) {
    value.error("another server of this pool has this ID; give each its own");
  }
}

std::optional<wire::ServerAddress> read_server_address(const Value& value, Forward forward) {
  auto named =
      value.is_string() ? wire::ServerAddress::parse(trimmed(*value.string())) : std::nullopt;
  if (named && named->kind == wire::ServerAddress::Kind::name) {
    if (named->endpoint.port != 0) return named;
    value.error(
        R"(passthrough does not read SRV records; write a name and a port, as in "dns.example:853")");
    return std::nullopt;
  }
  const auto endpoint = value.endpoint();
  if (!endpoint) return std::nullopt;
  if (endpoint->address.is_loopback()) {
    if (forward != Forward::nat)
      value.error(R"(a server on this host needs forward = "nat"; write that)");
  } else if (!endpoint->address.can_be_a_peer()) {
    value.error("this is a wildcard or multicast address; write the server's own");
  }
  return wire::ServerAddress{.endpoint = *endpoint};
}

void read_servers(const Value& value, PoolSettings& pool) {
  const std::vector<Value> items = value.required(R"(["192.0.2.53:853"])").list();
  if (value && (items.empty() || items.size() > kMaxServers)) {
    return value.error(fmt::format("a pool has 1 to {} servers; change the list", kMaxServers));
  }
  for (const Value& item : items) {
    balancer::ServerSettings server;
    if (item.is_table()) {
      const Value id = item.table()["server_id"];
      assign(server.weight, item.table()["weight"].integer(0, 1000));
      server.id = read_server_id(id);
      check_server_id(id, server.id, pool);
    }
    if ((pool.quic.shares_secret || !pool.quic.quic_lb.empty()) &&
        !(item.is_table() && item.table()["server_id"])) {
      item.warn("without a server_id, this server's connection IDs cannot be routed; add its own");
    }
    const auto address = read_server_address(
        item.is_table() ? item.table()["address"].required(R"("192.0.2.53:853")") : item,
        pool.quic.forward);
    if (!address) continue;
    server.address = *address;
    if (server.id && !address->name.empty()) {
      item.error(
          "a name may lead to several servers, and a server_id is one server's; write its IP "
          "address");
    } else if (std::ranges::count(pool.servers, server.address,
                                  &balancer::ServerSettings::address) > 0) {
      item.error(
          fmt::format("{} is listed twice; keep one, and give it a weight", address->to_string()));
    }
    pool.servers.push_back(server);
  }
  if (!pool.servers.empty() &&
      std::ranges::max(pool.servers, {}, &balancer::ServerSettings::weight).weight == 0) {
    value.warn("every weight is 0, so new connections are refused; give a server a weight");
  }
}

// No message quotes the file, which may hold most of a key.
std::optional<wire::Buffer> read_key(const Value& file) {
  if (!file) return wire::Buffer{};
  auto text = file.file_text();
  if (!text) return std::nullopt;
  std::erase_if(*text, [](char c) { return c == ' ' || c == '\t' || c == '\n'; });
  auto key = wire::from_hex(*text);
  if (key && key->size() == 16) return key;
  file.error("this file is not 32 hex digits; make a key with: openssl rand -hex 16");
  return std::nullopt;
}

std::vector<crypto::QuicLbCodec> read_quic_lb(const Value& value) {
  std::vector<crypto::QuicLbCodec> codecs;
  for (const Table& table : value.tables()) {
    const auto id = table["config_id"].required("0").integer<uint8_t>(0, 6);
    const auto server_id = table["server_id_length"].required("3").integer<size_t>(1, 15);
    const auto nonce = table["nonce_length"].required("13").integer<size_t>(4, 18);
    const auto key = read_key(table["key_file"]);
    if (!id || !server_id || !nonce || !key) continue;
    const auto codec = crypto::QuicLbCodec::create(*id, *server_id, *nonce, *key);
    if (!codec) {
      table["nonce_length"].error("with the server ID this is over 19 bytes; shorten one of them");
    } else if (std::ranges::count(codecs, *id, &crypto::QuicLbCodec::config_id) > 0) {
      table["config_id"].error("this pool has another configuration with it; give each its own");
    } else {
      codecs.push_back(*codec);
    }
  }
  return codecs;
}

std::optional<balancer::HealthCheck> read_health_check(const Table& table) {
  if (!table) return std::nullopt;
  balancer::HealthCheck check;
  read_check_schedule(table, check);

  const Value host = table["host"];
  const Value alpn = table["alpn"];
  if (alpn) host.required(R"("app.example")");
  assign(check.host, host.host());
  if (check.host.starts_with('*')) host.error("a server has one name; write that name");
  check.alpn = read_protocols(alpn);
  if (host && !alpn) check.alpn = {"h3"};
  return check;
}

std::vector<wire::IpAddress> read_addresses(const Value& value) {
  std::vector<wire::IpAddress> addresses;
  for (const Value& item : value.list()) {
    const auto address = item.address();
    if (!address) continue;
    if (!address->can_be_a_peer()) {
      item.error(
          "this is a wildcard, loopback or multicast address; write one on the device's link");
    } else if (std::ranges::count(addresses, *address) > 0) {
      item.error(fmt::format("{} is listed twice; keep one", address->to_string()));
    } else {
      addresses.push_back(*address);
    }
  }
  return addresses;
}

// Whether the host has a server's address is known only where quicedge runs, and is checked there.
void check_reachable(const wire::Endpoint& server, const PoolSettings& pool,
                     const dataplane::Settings& device, const Value& where) {
  const auto same_family = [&](const wire::IpAddress& address) {
    return address.is_v4() == server.address.is_v4();
  };
  const Forward forward = pool.quic.forward;
  const std::vector<wire::Endpoint> ours = device.endpoints();
  const bool needs_own_source =
      is_tunnel(forward) || pool.health_check || device.driver == dataplane::Driver::af_xdp;
  const bool lacks_source =
      forward == Forward::nat
          ? std::ranges::none_of(ours, same_family, &wire::Endpoint::address) &&
                !server.address.is_loopback()
          : needs_own_source && std::ranges::none_of(device.source_addresses, same_family);
  const auto is_ours = [&](const wire::Endpoint& own) {
    return own.address == server.address &&
           (forward != Forward::nat || own.port == 0 || own.port == server.port);
  };
  if (std::ranges::any_of(ours, is_ours)) {
    where.error(fmt::format("{} is our own address; write the server's", server.to_string()));
  } else if (lacks_source) {
    where.error(
        fmt::format("there is no source address to reach {} from; add an IPv{} one to "
                    "dataplane.source_addresses",
                    server.to_string(), server.address.is_v4() ? 4 : 6));
  }
}

void check_port(const wire::ServerAddress& server, const dataplane::Settings& device,
                const Value& where) {
  if (std::ranges::count(device.listeners, server.endpoint.port, &wire::Endpoint::port) > 0) return;
  where.error(
      fmt::format("only NAT changes the port, and no listener has the port of {}; use a "
                  "listener's port, or forward = \"nat\"",
                  server.to_string()));
}

void check_tunnel(const Table& table, const PoolSettings& pool, const dataplane::Settings& device) {
  constexpr unsigned kLargestOverhead = 48;
  if (device.mtu && *device.mtu < dataplane::kMinMtu + kLargestOverhead) {
    table["forward"].error(fmt::format(
        "a first flight may not fit a tunnel at this MTU; set dataplane.mtu to {} or more",
        dataplane::kMinMtu + kLargestOverhead));
  }
  if (pool.quic.forward == Forward::ipip && device.ipip_sources.empty()) {
    table["forward"].warn(
        "all packets to a server have one source address, and so may take one path and "
        "one of its NIC's queues; add dataplane.ipip_sources, or use \"gue\"");
  }
  const auto can_be_checked = [&](const wire::Endpoint& listener) {
    return std::ranges::count(device.source_addresses, listener.address.is_v4(),
                              &wire::IpAddress::is_v4) > 0;
  };
  if (pool.health_check && std::ranges::none_of(device.listeners, can_be_checked)) {
    table["health_check"].error(
        "a check is a packet to a listener's address; add an address of that IP "
        "version to dataplane.source_addresses");
  }
}

void read_tcp(const Table& table, balancer::QuicOptions& options) {
  assign(options.tcp, table["tcp"].boolean());
  assign(options.tcp_proxy_protocol, table["tcp_proxy_protocol"].boolean());
  assign(options.connect_timeout, table["connect_timeout"].duration());
  for (const char* key : {"tcp_proxy_protocol", "connect_timeout"}) {
    if (table[key] && !options.tcp)
      table[key].error("this is for TCP; add tcp = true to the pool, or remove this key");
  }
}

}  // namespace

PoolSettings read_quic_pool(const std::string& name, const Table& table) {
  PoolSettings pool{.name = name, .protocol = balancer::Protocol::quic};
  assign(pool.quic.forward, table["forward"].choice<Forward>({{"nat", Forward::nat},
                                                              {"dsr", Forward::dsr},
                                                              {"gue", Forward::gue},
                                                              {"ipip", Forward::ipip}}));
  assign(pool.quic.proxy_protocol, table["proxy_protocol"].boolean());
  if (pool.quic.proxy_protocol && pool.quic.forward != Forward::nat) {
    table["proxy_protocol"].error(
        "without NAT the server sees the client's address anyway; remove this key");
  }
  assign(pool.resolve_interval, table["resolve_interval"].duration(100ms));
  assign(pool.quic.idle_timeout, table["idle_timeout"].duration(1s, 24h));
  assign(pool.quic.shares_secret, table["shares_secret"].boolean());
  pool.quic.quic_lb = read_quic_lb(table["quic_lb"]);
  read_tcp(table, pool.quic);
  pool.health_check = read_health_check(table["health_check"].table());
  read_servers(table["servers"], pool);
  return pool;
}

void read_passthrough_addresses(const Table& table, dataplane::Settings& settings) {
  const Value gateway = table["gateway"];
  const Value sources = table["source_addresses"];
  settings.gateways = read_addresses(gateway);
  settings.source_addresses = read_addresses(sources);
  assign(settings.reply_via_gateway,
         table["reply_to"].choice<bool>({{"sender", false}, {"gateway", true}}));
  assign(settings.gue_port, table["gue_port"].integer(1, UINT16_MAX));
  settings.ipip_sources = read_prefix_list(table["ipip_sources"]);
  for (const auto& [network, bits] : settings.ipip_sources) {
    const auto same_family = [v4 = network.is_v4()](const wire::Prefix& each) {
      return each.network.is_v4() == v4;
    };
    if (network.can_be_a_peer() && std::ranges::count_if(settings.ipip_sources, same_family) == 1)
      continue;
    table["ipip_sources"].error(
        R"(write one unicast prefix for each IP version, as in ["172.16.0.0/16", "100::/64"])");
    break;
  }

  const auto v4 = std::ranges::count_if(settings.gateways, &wire::IpAddress::is_v4);
  if (v4 > 1 || std::ssize(settings.gateways) - v4 > 1) {
    gateway.error("there is one gateway for IPv4 and one for IPv6; keep one of each");
  }
  if (settings.reply_via_gateway) {
    gateway.required(R"("192.0.2.1")");
    if (settings.driver == dataplane::Driver::af_xdp) sources.required(R"(["192.0.2.11"])");
  }
  if (settings.listeners.size() + settings.source_addresses.size() > dataplane::kMaxListeners) {
    sources.error(
        fmt::format("with the listeners these are over {}; list fewer", dataplane::kMaxListeners));
  }
}

void check_quic_pools(const Table& root, const Config& config) {
  std::map<ServerId, wire::IpAddress> cluster;
  for (const PoolSettings& pool : config.routing.pools) {
    if (!pool.passes_through()) continue;
    const Table table = root["pool"].table()[pool.name].table();
    if (pool.quic.shares_secret && !root["cluster"].table()["secret_file"]) {
      table["shares_secret"].error("there is no secret to share; add cluster.secret_file");
    }
    if (is_tunnel(pool.quic.forward)) check_tunnel(table, pool, config.dataplane);
    for (const balancer::ServerSettings& server : pool.servers) {
      if (pool.quic.forward != Forward::nat)
        check_port(server.address, config.dataplane, table["servers"]);
      if (!server.address.name.empty()) continue;
      check_reachable(server.address.endpoint, pool, config.dataplane, table["servers"]);
      if (!pool.quic.shares_secret || !server.id) continue;
      const wire::IpAddress& address = server.address.endpoint.address;
      if ((config.edge.server_id && server.id == server_id_of(*config.edge.server_id)) ||
          cluster.try_emplace(*server.id, address).first->second != address) {
        table["servers"].error(fmt::format(
            "another instance of the cluster has the server_id of {}; give each its own",
            server.address.to_string()));
      }
    }
  }
}

}  // namespace quicedge::app::config
