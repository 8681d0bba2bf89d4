#pragma once

#include "app/config/reader.h"
#include "balancer/pool.h"

namespace quicedge::app::config {

// [pool.NAME]
std::vector<balancer::Pool> read_pools(const Table& root);

}  // namespace quicedge::app::config
