#pragma once

#include "app/config/reader.h"
#include "proxy/settings.h"

namespace quicedge::app::config {

// [access_log]
std::optional<proxy::AccessLogSettings> read_access_log(const Table& root);

// [connection_log]. Returns its path, or nothing if it is off.
std::string read_connection_log(const Table& root);

}  // namespace quicedge::app::config
