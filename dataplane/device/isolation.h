// Flow isolation, for a NIC that DPDK and the kernel drive side by side, such as NVIDIA's. Without
// it, DPDK's queues take all the host's traffic. Both functions throw DeviceError.
#pragma once

#include "dataplane/settings.h"

namespace quicedge::dataplane {

// Before the port is first configured. It then receives only what a rule gives it.
void isolate(uint16_t port, const Settings& settings);

// Once it has started: a rule for each listener.
void receive_listeners(uint16_t port, const Settings& settings);

}  // namespace quicedge::dataplane
