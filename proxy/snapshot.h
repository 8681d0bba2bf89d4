#pragma once

#include <memory>

#include "balancer/route_table.h"
#include "balancer/pool.h"
#include "proxy/settings.h"

namespace quicedge::proxy {

// One configuration as all workers see it. ProxyServices makes it.
struct ProxySnapshot {
  balancer::RouteTable routes;
  std::vector<std::shared_ptr<const balancer::SharedPool>> pools;  // by Route::pool
  std::optional<AccessLogSettings::Format> log_format;
};

}  // namespace quicedge::proxy
