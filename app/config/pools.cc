#include "app/config/pools.h"

#include <fmt/core.h>
#include <sys/un.h>

#include "app/config/edge.h"
#include "app/config/quic_pools.h"
#include "app/config/rules.h"
#include "app/config/text.h"
#include "crypto/tls_client.h"
#include "http/fields.h"
#include "wire/alpn.h"

namespace quicedge::app::config {
namespace {

using wire::ServerAddress;
using namespace std::chrono_literals;

std::optional<ServerAddress> read_address(const Value& value) {
  const auto text = value.string();
  if (!text) return std::nullopt;
  auto address = ServerAddress::parse(trimmed(*text));
  if (!address) {
    value.error(fmt::format(R"({} is not a server; write "192.0.2.1:80", "[2001:db8::1]:80", )"
                            R"("app.example:80" or "unix:/run/app.sock", with no scheme or path)",
                            in_quotes(*text)));
    return std::nullopt;
  }
  if (address->kind != ServerAddress::Kind::unix_socket) return address;

  address->name = (value.folder() / address->name).lexically_normal();
  if (address->name.size() < sizeof sockaddr_un{}.sun_path) return address;
  value.error("a socket's whole path can have at most 107 bytes; move it to a shorter one");
  return std::nullopt;
}

balancer::ServerSettings read_server_options(const Table& table) {
  balancer::ServerSettings server;
  assign(server.weight, table["weight"].integer(0, 1000));
  assign(server.max_requests, table["max_requests"].integer(0, 1'000'000));
  assign(server.backup, table["backup"].boolean());
  if (std::ranges::count(table.keys(), "max_connections") > 0) {
    table["max_connections"].error(
        "a server's limit is on its requests in flight; write max_requests");
  }
  return server;
}

std::vector<balancer::ServerSettings> read_servers(const Value& value) {
  const std::vector<Value> items = value.required(R"(["127.0.0.1:8080"])").list();
  if (value && (items.empty() || items.size() > kMaxServers)) {
    value.error(fmt::format("a pool has 1 to {} servers; change the list", kMaxServers));
    return {};
  }
  std::vector<balancer::ServerSettings> servers;
  for (const Value& item : items) {
    balancer::ServerSettings server =
        item.is_table() ? read_server_options(item.table()) : balancer::ServerSettings{};
    const auto address = read_address(
        item.is_table() ? item.table()["address"].required(R"("127.0.0.1:8080")") : item);
    if (!address) continue;
    if (std::ranges::find(servers, *address, &balancer::ServerSettings::address) != servers.end()) {
      item.error(
          fmt::format("{} is listed twice; keep one, and give it a weight", address->to_string()));
    }
    server.address = *address;
    servers.push_back(std::move(server));
  }
  if (!servers.empty() &&
      std::ranges::max(servers, {}, &balancer::ServerSettings::weight).weight == 0) {
    value.warn("every weight is 0, so every request gets 503; give a server a weight");
  }
  return servers;
}

std::optional<std::string> read_server_name(const Value& value) {
  auto text = value.string();
  if (!text || wire::IpAddress::parse(*text)) return text;
  auto name = value.host();
  if (!name || !name->starts_with('*')) return name;
  value.error("a server has one name, not a wildcard; write that name");
  return std::nullopt;
}

bool is_local(const balancer::ServerSettings& server) {
  return server.address.kind == ServerAddress::Kind::unix_socket;
}

std::optional<crypto::TlsClientSettings> read_tls(const Table& table,
                                                  const balancer::PoolSettings& pool) {
  const Value ca = table["tls_ca"];
  const Value verify = table["tls_verify"];
  const Value server_name = table["tls_server_name"];
  const Value chain = table["tls_client_chain"];
  const Value key = table["tls_client_key"];
  const bool is_http3 = pool.protocol == balancer::Protocol::http3;
  if (is_http3 && table["tls"].is_false())
    table["tls"].error("HTTP/3 always uses TLS; remove this key, or set tls_verify = false");
  if (!table["tls"].boolean().value_or(false) && !is_http3) {
    for (const Value& value : {ca, verify, server_name, chain, key}) {
      if (value) value.error("this pool does not use TLS; add tls = true, or remove this key");
    }
    return std::nullopt;
  }

  crypto::TlsClientSettings tls;
  if (pool.protocol == balancer::Protocol::http2) tls.alpn = wire::kAlpnHttp2;
  if (chain || key) tls.certificate = read_certificate(chain, key);
  assign(tls.verify, verify.boolean());
  assign(tls.server_name, read_server_name(server_name));
  const auto pem = ca.file_text();
  if (!tls.verify) {
    if (ca) ca.warn("tls_verify is false, so this file is not used; remove one of the two");
    return tls;
  }
  if (std::ranges::any_of(pool.servers, is_local)) server_name.required(R"("app.example")");
  if (ca && !pem) return tls;
  // An empty file must not mean the system's authorities.
  if (pem) tls.trusted_pem = *pem + "\n";
  try {
    const crypto::TlsClientContext trial(tls);
  } catch (const std::runtime_error& error) {
    (ca ? ca : table["tls"]).error(error.what());
  }
  return tls;
}

std::optional<balancer::HealthCheck> read_health_check(const Table& table,
                                                       balancer::Protocol protocol) {
  if (!table) return std::nullopt;
  balancer::HealthCheck check;
  assign(check.path, table["path"].string());
  if (!check.path.starts_with('/') || !is_visible_ascii(check.path)) {
    table["path"].error(R"(this is not a path; write one such as "/healthz", percent-encoded)");
  }
  if (const auto host = table["host"].string()) {
    if (!is_visible_ascii(*host)) table["host"].error(R"(this is not a host; write "app.example")");
    check.host = *host;
  }
  const Value service = table["grpc_service"];
  if (table["grpc"].boolean().value_or(static_cast<bool>(service))) {
    check.grpc_service = service.string().value_or("");
    if (check.grpc_service->size() > 125)
      service.error("a service's name can have at most 125 bytes here; use a shorter one");
    if (protocol == balancer::Protocol::http1)
      table.error(R"(gRPC needs HTTP/2; give the pool protocol = "http2")");
    if (table["path"]) table["path"].error("a gRPC check has its own path; remove this key");
  }
  read_check_schedule(table, check);
  return check;
}

void read_balancing(const Table& table, balancer::PoolSettings& pool) {
  using balancer::Policy;
  const Value header = table["hash_header"];
  if (header) pool.policy = Policy::header_hash;
  assign(pool.policy, table["balance"].choice<Policy>({{"round_robin", Policy::round_robin},
                                                       {"least_requests", Policy::least_requests},
                                                       {"client_hash", Policy::client_hash},
                                                       {"path_hash", Policy::path_hash},
                                                       {"header_hash", Policy::header_hash}}));
  if (pool.policy == Policy::header_hash) {
    const auto name = header.required(R"("X-User-ID")").string();
    if (name) assign(pool.http.hash_header, read_header_name(header, *name));
  } else if (header) {
    header.error(R"(this is for balance = "header_hash"; write that, or remove this key)");
  }

  const Value cookie = table["sticky_cookie"];
  if (const auto name = cookie.string()) {
    if (!http::is_token(*name))
      cookie.error(R"(this is not a cookie's name; write one such as "edge")");
    pool.http.sticky_cookie = *name;
  }
  assign(pool.http.slow_start, table["slow_start"].duration({}));
  assign(pool.http.max_queue, table["max_queue"].integer(0, 1'000'000));
  assign(pool.http.queue_timeout, table["queue_timeout"].duration());
}

balancer::PoolSettings read_pool(std::string name, const Table& table) {
  using balancer::Protocol;
  balancer::PoolSettings pool{.name = std::move(name)};
  assign(pool.protocol, table["protocol"].choice<Protocol>({{"http1", Protocol::http1},
                                                            {"http2", Protocol::http2},
                                                            {"http3", Protocol::http3},
                                                            {"quic", Protocol::quic}}));
  pool.servers = read_servers(table["servers"]);
  if (pool.protocol == Protocol::http3 && std::ranges::any_of(pool.servers, is_local))
    table["servers"].error("HTTP/3 runs over UDP, not a Unix socket; give an address and a port");
  read_balancing(table, pool);
  assign(pool.resolve_interval, table["resolve_interval"].duration(100ms));
  assign(pool.ejection.failures, table["eject_after"].integer(0, 1000));
  assign(pool.ejection.duration, table["eject_for"].duration());
  pool.health_check = read_health_check(table["health_check"].table(), pool.protocol);

  balancer::HttpOptions& http = pool.http;
  assign(http.connect_timeout, table["connect_timeout"].duration());
  assign(http.response_timeout, table["response_timeout"].duration());
  assign(http.idle_timeout, table["idle_timeout"].duration());
  assign(http.websocket_timeout, table["websocket_timeout"].duration());
  assign(http.keepalive_timeout, table["keepalive_timeout"].duration());
  assign(http.keepalive_connections, table["keepalive_connections"].integer(0, 65'535));
  assign(http.retries, table["retries"].integer(0, 100));
  http.tls = read_tls(table, pool);
  return pool;
}

bool is_quic_pool(const Value& pool) {
  if (!pool.is_table()) return false;
  const Value protocol = pool.table()["protocol"];
  return protocol.is_string() && lower_case(trimmed(*protocol.string())) == "quic";
}

}  // namespace

void read_check_schedule(const Table& table, balancer::HealthCheck& check) {
  assign(check.interval, table["interval"].duration(10ms));
  assign(check.timeout, table["timeout"].duration());
  assign(check.rise, table["rise"].integer(1, 100));
  assign(check.fall, table["fall"].integer(1, 100));
}

std::vector<std::string> read_protocols(const Value& value) {
  if (value && value.list().empty()) value.error("this would match nothing; list a protocol");
  std::vector<std::string> protocols;
  for (const Value& item : value.list()) {
    const auto name = item.string();
    if (!name) continue;
    if (name->empty() || name->size() > 255) item.error(R"(not an ALPN; write one such as "doq")");
    if (std::ranges::count(protocols, *name) == 0) protocols.push_back(*name);
  }
  return protocols;
}

std::vector<balancer::PoolSettings> read_pools(const Table& root) {
  std::vector<balancer::PoolSettings> pools;
  for (const auto& [name, value] : root["pool"].table().entries()) {
    if (!is_visible_ascii(name)) {
      value.error("a pool's name goes into logs and metrics; use ASCII, without spaces");
    }
    if (is_quic_pool(value)) {
      pools.push_back(read_quic_pool(name, value.table()));
      continue;
    }
    const Table table = value.table();
    pools.push_back(table ? read_pool(name, table) : balancer::PoolSettings{.name = name});
  }
  return pools;
}

}  // namespace quicedge::app::config
