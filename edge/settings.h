#pragma once

#include "base/log_file.h"
#include "dataplane/tcp/ports.h"
#include "edge/proxied.h"
#include "engine/settings.h"
#include "http/settings.h"
#include "negotiation/settings.h"
#include "passthrough/snapshot.h"
#include "proxy/snapshot.h"

namespace quicedge::edge {

// All that the workers need of one configuration. A reload swaps it whole.
struct Settings {
  negotiation::VersionSets versions;
  negotiation::AdmissionSettings admission;
  // Read only at start-up. Without one, it is derived from the port's MAC address.
  std::optional<uint32_t> server_id;
  std::shared_ptr<const engine::Settings> engine;
  http::Settings http;
  std::vector<TrustedProxies> proxies;
  passthrough::ClusterSettings cluster;
  // From the process that this one has replaced, if any.
  uint8_t generation = 0;
  crypto::ClusterSecrets former_secrets;
  std::vector<wire::Endpoint> retiring;           // see dataplane::Settings
  std::span<const dataplane::TcpPort> tcp_ports;  // read only at start-up; they outlive the workers
  // Services::configure() sets these.
  std::shared_ptr<const proxy::ProxySnapshot> proxy;
  std::shared_ptr<const passthrough::PassthroughSnapshot> passthrough;
  std::vector<std::shared_ptr<base::LogQueue>> connection_log;  // by worker; empty if it is off
};

}  // namespace quicedge::edge
