// [[certificate]], [tls], [transport], [admission] and [cluster].
#pragma once

#include "app/acme/settings.h"
#include "app/config/reader.h"
#include "edge/proxied.h"
#include "engine/settings.h"
#include "http/settings.h"
#include "negotiation/settings.h"
#include "passthrough/snapshot.h"

namespace quicedge::app::config {

struct EdgeConfig {
  engine::TlsSettings tls;
  engine::TransportSettings transport;
  http::Settings http;
  negotiation::AdmissionSettings admission;
  engine::BudgetSettings limits;
  // Unless the file sets them, these two follow the memory that the process has when it runs.
  std::optional<size_t> max_memory;
  bool sets_max_flows = false;
  crypto::ClusterSecrets secrets;  // empty without a secret file
  std::optional<uint32_t> server_id;
  std::vector<engine::TcpPortSettings> tcp_ports;
  acme::Settings acme;
  std::vector<engine::PreferredAddress> preferred_addresses;
  std::vector<edge::TrustedProxies> proxies;
  passthrough::ClusterSettings cluster;
  bool lists_peers = false;  // if only itself, so far
};

// Without `key`, the key is in the chain's file. Null if either is wrong.
std::shared_ptr<const crypto::Certificate> read_certificate(const Value& chain, const Value& key);

// `terminates`: whether some route needs a certificate. `longest_stall`: the longest that any pool
// lets a body stall.
EdgeConfig read_edge(const Table& root, bool terminates, base::Duration longest_stall);

}  // namespace quicedge::app::config
