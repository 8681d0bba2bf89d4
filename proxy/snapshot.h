#pragma once

#include <memory>

#include "balancer/routing.h"
#include "proxy/settings.h"

namespace quicedge::proxy {

// One configuration as all workers see it. ProxyServices makes it.
struct ProxySnapshot {
  std::shared_ptr<const balancer::Routing> routing;
  std::optional<AccessLogSettings::Format> log_format;
};

}  // namespace quicedge::proxy
