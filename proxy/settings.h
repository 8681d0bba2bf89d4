#pragma once

#include "balancer/settings.h"
#include "balancer/quic_pool.h"
#include "balancer/route.h"

namespace quicedge::proxy {

struct AccessLogSettings {
  enum class Format : uint8_t { json, combined };

  std::string path;  // "-" is the standard output
  Format format = Format::json;
};

struct ProxySettings {
  std::vector<balancer::Route> routes;
  std::vector<balancer::Pool> pools;
  std::optional<AccessLogSettings> access_log;
  std::vector<balancer::QuicPool> quic_pools;  // of the passthrough routes; the dataplane's
};

}  // namespace quicedge::proxy
