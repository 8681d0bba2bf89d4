// The pages of the admin endpoint.
#pragma once

#include "app/acme/manager.h"
#include "app/admin/http.h"
#include "app/admin/metrics.h"
#include "dataplane/device/features.h"
#include "negotiation/settings.h"
#include "proxy/snapshot.h"

namespace quicedge::app {

enum class Condition : uint8_t { ready, draining, link_down, stalled };

// Everything that the pages can show about a running instance.
struct Overview {
  Condition condition{};
  base::Duration uptime{};
  std::string device;
  dataplane::Features features;
  wire::MacAddress mac{};
  std::vector<wire::Endpoint> listeners;
  negotiation::VersionSets versions;
  std::vector<balancer::ResolvedPool> pools;
  std::shared_ptr<const proxy::ProxySnapshot> proxy;
  std::vector<acme::Status> acme;
  std::vector<std::string_view> pending_keys;  // changed in the file, and waiting for an upgrade
  Metrics metrics;
};

struct AdminSite {
  std::function<Condition()> condition;
  std::function<Overview()> overview;

  Page operator()(std::string_view path) const;
};

}  // namespace quicedge::app
