#pragma once

#include "app/config/reader.h"
#include "balancer/settings.h"
#include "proxy/settings.h"

namespace quicedge::app::config {

// [[route]] and [pool.NAME]
balancer::RoutingSettings read_routes(const Table& root);
// [access_log]
std::optional<proxy::AccessLogSettings> read_access_log(const Table& root);

}  // namespace quicedge::app::config
