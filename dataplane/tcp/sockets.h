#pragma once

#include "base/descriptor.h"
#include "wire/address.h"

namespace quicedge::dataplane {

// A non-blocking socket. Empty if that fails, and errno says why. The interface is for a link-local
// address.
base::Descriptor listen_on(const wire::Endpoint& endpoint, unsigned interface_index);

// The same in a new network namespace, with the tun interface that is its only way in and out.
// Throws DeviceError.
std::pair<base::Descriptor, base::Descriptor> listen_in_own_namespace(
    const wire::Endpoint& endpoint, unsigned mtu);

}  // namespace quicedge::dataplane
