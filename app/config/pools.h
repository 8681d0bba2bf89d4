#pragma once

#include "app/config/reader.h"
#include "balancer/settings.h"

namespace quicedge::app::config {

// [pool.NAME]
std::vector<balancer::Pool> read_pools(const Table& root);
// Those that read_pools() leaves to read_quic_pools().
bool is_quic_pool(const Value& pool);
// A list of ALPN identifiers.
std::vector<std::string> read_protocols(const Value& value);

}  // namespace quicedge::app::config
