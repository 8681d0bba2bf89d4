// Routes and pools as the configuration gives them.
#pragma once

#include <map>

#include "balancer/route.h"
#include "balancer/server_id.h"
#include "base/instant.h"
#include "crypto/quic_lb.h"
#include "crypto/tls_client.h"
#include "wire/server_address.h"

namespace quicedge::balancer {

// What a pool's servers speak. A `quic` pool takes whole connections, and the others requests.
enum class Protocol : uint8_t { http1, http2, quic, http3 };

enum class Policy : uint8_t { round_robin, least_requests, client_hash, path_hash, header_hash };

struct ServerSettings {
  wire::ServerAddress address;
  unsigned weight = 1;         // zero takes nothing new
  std::optional<ServerId> id;  // as in its connection IDs
  unsigned max_requests = 0;   // at once, over all workers; zero is no limit
  bool backup = false;
};

// Active checks.
struct HealthCheck {
  base::Duration interval = std::chrono::seconds(2);
  base::Duration timeout = std::chrono::seconds(2);
  unsigned rise = 2;  // passes in a row that bring a server back
  unsigned fall = 3;  // failures in a row that take it out

  std::string path = "/";  // HTTP
  std::string host;        // the Host header (empty: the server's own name), or QUIC's SNI
  // If set, the check is a call of grpc.health.v1 for this service. Empty names the whole server.
  std::optional<std::string> grpc_service;
  // QUIC. With protocols, the check is a whole handshake. Without, it sends a reserved version and
  // expects Version Negotiation.
  std::vector<std::string> alpn;
};

// Passive checks.
struct EjectionPolicy {
  unsigned failures = 3;  // in a row; zero never ejects
  base::Duration duration = std::chrono::seconds(10);
};

struct HttpOptions {
  base::Duration connect_timeout = std::chrono::seconds(5);
  base::Duration response_timeout = std::chrono::seconds(60);
  base::Duration idle_timeout = std::chrono::seconds(60);
  base::Duration websocket_timeout = std::chrono::hours(1);
  base::Duration keepalive_timeout = std::chrono::seconds(30);
  size_t keepalive_connections = 256;  // idle, for each server and worker
  unsigned retries = 3;
  // For requests that wait because every server is at its max_requests.
  size_t max_queue = 1024;  // over all workers
  base::Duration queue_timeout = std::chrono::seconds(5);
  base::Duration slow_start{};
  std::string sticky_cookie;  // its name; empty for none
  std::string hash_header;    // in lower case
  std::optional<crypto::TlsClientSettings> tls;
};

// With all but `nat`, the server sees the client's own packet and replies straight to the client.
enum class Forward : uint8_t { nat, dsr, gue, ipip };

constexpr bool is_tunnel(Forward forward) {
  return forward == Forward::gue || forward == Forward::ipip;
}

struct QuicOptions {
  Forward forward = Forward::nat;
  base::Duration idle_timeout = std::chrono::minutes(2);
  bool shares_secret = false;  // the servers are quicedge, with our cluster secret
  std::vector<crypto::QuicLbCodec> quic_lb;
  // Its names' TCP clients are passed through too, to the same addresses and ports.
  bool tcp = false;
  bool tcp_proxy_protocol = false;
  base::Duration connect_timeout = std::chrono::seconds(5);
  bool proxy_protocol = false;  // before each datagram, with NAT

  // A token is bound to the client's address, which plain NAT hides from the server.
  bool accepts_our_retry() const {
    return shares_secret && (forward != Forward::nat || proxy_protocol);
  }
};

struct PoolSettings {
  std::string name;
  Protocol protocol = Protocol::http1;
  std::vector<ServerSettings> servers;
  Policy policy = Policy::round_robin;                         // a `quic` pool always hashes
  base::Duration resolve_interval = std::chrono::seconds(30);  // or the TTL, if that is shorter
  std::optional<HealthCheck> health_check;
  EjectionPolicy ejection;
  HttpOptions http;
  QuicOptions quic;

  bool passes_through() const { return protocol == Protocol::quic; }
  bool hashes() const {
    return passes_through() || (policy != Policy::round_robin && policy != Policy::least_requests);
  }
};

// One address that a name leads to. Only SRV records give more than the address.
struct Target {
  wire::IpAddress address;
  uint16_t port = 0;
  uint16_t priority = 0;  // the lowest is used first
  uint16_t weight = 1;

  auto operator<=>(const Target&) const = default;
};

struct Resolution {
  std::vector<Target> targets;  // none if the name could not be resolved
  std::optional<base::Duration> ttl;
};

using HostAddresses = std::map<std::string, Resolution>;  // by name

struct RoutingSettings {
  std::vector<Route> routes;
  std::vector<PoolSettings> pools;  // by Route::pool
  Rules defaults;
};

}  // namespace quicedge::balancer
