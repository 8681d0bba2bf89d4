#pragma once

#include "app/config/reader.h"
#include "proxy/settings.h"

namespace quicedge::app::config {

// [[route]], [pool.NAME] and [access_log]
proxy::ProxySettings read_routes(const Table& root);

}  // namespace quicedge::app::config
