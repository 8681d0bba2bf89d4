#pragma once

#include "app/config/reader.h"
#include "balancer/settings.h"

namespace quicedge::app::config {

inline constexpr size_t kMaxServers = 4096;  // in one pool

// [pool.NAME]
std::vector<balancer::PoolSettings> read_pools(const Table& root);
// The keys of a health_check that every protocol has.
void read_check_schedule(const Table& table, balancer::HealthCheck& check);
// A list of ALPN identifiers.
std::vector<std::string> read_protocols(const Value& value);

}  // namespace quicedge::app::config
