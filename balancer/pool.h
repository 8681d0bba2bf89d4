#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/instant.h"
#include "wire/address.h"

namespace quicedge::balancer {

struct ServerAddress {
  enum class Kind : uint8_t { ip, name, unix_socket };

  Kind kind = Kind::ip;
  wire::Endpoint endpoint;  // of a name, only the port
  std::string name;         // a canonical host name, or a socket's path

  // "192.0.2.1:80", "[2001:db8::1]:80", "app.example:80" or "unix:PATH".
  static std::optional<ServerAddress> parse(std::string_view text);
  std::string to_string() const;

  auto operator<=>(const ServerAddress&) const = default;
};

// Letters, digits, hyphens and underscores, in labels of the lengths that DNS allows.
bool is_host_name(std::string_view name);

struct Server {
  ServerAddress address;
  unsigned weight = 1;  // zero takes nothing new
};

enum class Policy : uint8_t { round_robin, least_requests, client_hash };

// Active checks.
struct HealthCheck {
  base::Duration interval = std::chrono::seconds(2);
  base::Duration timeout = std::chrono::seconds(2);
  unsigned rise = 2;  // passes in a row that bring a server back
  unsigned fall = 3;  // failures in a row that take it out
  std::string path = "/";
  std::string host;  // empty: the server's own name
};

// Passive checks.
struct EjectionPolicy {
  unsigned failures = 3;  // in a row; zero never ejects
  base::Duration duration = std::chrono::seconds(10);
};

struct BackendTls {
  bool verify = true;
  std::string trusted_pem;  // empty: the system's authorities
  std::string server_name;  // empty: the server's own name or address
};

// What only a pool of HTTP/1.1 servers has.
struct HttpOptions {
  base::Duration connect_timeout = std::chrono::seconds(5);
  base::Duration response_timeout = std::chrono::seconds(60);
  base::Duration idle_timeout = std::chrono::seconds(60);
  base::Duration websocket_timeout = std::chrono::hours(1);
  base::Duration keepalive_timeout = std::chrono::seconds(30);
  size_t keepalive_connections = 256;  // idle, for each server and worker
  unsigned retries = 3;
  std::optional<BackendTls> tls;
};

struct Pool {
  std::string name;
  std::vector<Server> servers;
  Policy policy = Policy::round_robin;
  base::Duration resolve_interval = std::chrono::seconds(30);
  std::optional<HealthCheck> health_check;
  EjectionPolicy ejection;
  HttpOptions http;
};

}  // namespace quicedge::balancer
