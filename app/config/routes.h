#pragma once

#include "app/config/reader.h"
#include "balancer/settings.h"

namespace quicedge::app::config {

// [[route]] and [pool.NAME]
balancer::RoutingSettings read_routes(const Table& root);

}  // namespace quicedge::app::config
