// DPDK's Environment Abstraction Layer, set up from the settings alone.
#pragma once

#include "dataplane/settings.h"

namespace quicedge::dataplane {

// Once in a process; later calls do nothing. DPDK's log goes to ours, at the debug level.
void start_eal(const Settings& settings, const std::vector<std::string>& more_arguments = {});

// Such as "DPDK 22.11.8".
std::string dpdk_version();

}  // namespace quicedge::dataplane
