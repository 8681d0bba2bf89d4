// [pool.NAME] with protocol = "quic", and the keys of [dataplane] that lead to such pools.
#pragma once

#include "app/config/config.h"

namespace quicedge::app::config {

balancer::PoolSettings read_quic_pool(const std::string& name, const Table& table);
// `settings` has its listeners.
void read_passthrough_addresses(const Table& table, dataplane::Settings& settings);
// What the pools need of the other sections.
void check_quic_pools(const Table& root, const Config& config);

}  // namespace quicedge::app::config
