#pragma once

#include "crypto/key_log.h"
#include "crypto/replay_filter.h"
#include "crypto/secret.h"
#include "engine/budget.h"
#include "engine/tls_settings.h"
#include "wire/access_list.h"
#include "wire/version.h"

namespace quicedge::engine {

struct TransportSettings {
  enum class Congestion : uint8_t { cubic, bbr, reno };

  base::Duration idle_timeout = std::chrono::seconds(30);
  base::Duration handshake_timeout = std::chrono::seconds(10);
  Congestion congestion = Congestion::bbr;
  size_t max_streams = 128;
  size_t stream_window = size_t{1} << 20;
  size_t connection_window = size_t{4} << 20;
  // Stream bytes that a connection holds until they are acknowledged.
  size_t send_buffer = size_t{4} << 20;
  // What ngtcp2 and the application may hold for one connection, apart from the send buffer.
  size_t max_connection_memory = size_t{16} << 20;
  size_t max_useless_packets = 10'000;
  // At either of these, the connection is shut down gracefully.
  uint64_t max_requests = 1'000'000;
  base::Duration max_age = std::chrono::hours(24);
};

// What a reload can change about a TCP port.
struct TcpPortSettings {
  wire::Endpoint endpoint;
  uint16_t https_port = 0;  // only for plain HTTP: where it redirects to
  wire::AccessList access;
  wire::AccessList::Sets proxies;  // whose connections begin with a PROXY header
};

// Where the clients of a listener are asked to move (RFC 9000 §9.6).
struct PreferredAddress {
  wire::Endpoint listener;
  std::optional<wire::Endpoint> v4, v6;
};

struct Settings {
  TransportSettings transport;
  BudgetSettings limits;
  TlsSettings tls;
  crypto::ClusterSecrets secrets;
  wire::VersionList fully_deployed;
  std::vector<TcpPortSettings> tcp_ports;
  std::vector<PreferredAddress> preferred_addresses;
  bool has_peers = false;  // so a client's datagrams may come to need room for a tunnel

  // These last as long as the process. Early data needs the filter.
  std::shared_ptr<Budget> budget = std::make_shared<Budget>();
  std::shared_ptr<crypto::ReplayFilter> replay_filter;
  std::shared_ptr<const crypto::KeyLog> key_log;
};

}  // namespace quicedge::engine
