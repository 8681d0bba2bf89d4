// The kernel's listening sockets for Settings::tcp_ports.
#pragma once

#include "base/shared_memory.h"
#include "dataplane/device/inheritance.h"

namespace quicedge::dataplane {

// Where the host's kernel does not get the port's frames, its socket is in a network namespace of
// its own, which has only that address and a tun interface. So nothing changes on the host, no
// route of the host's applies, and all of it goes away with the last descriptor.
struct TcpPort {
  static constexpr size_t kHops = size_t{1} << 16;

  wire::Endpoint endpoint;
  base::Descriptor listener;  // empty if the port is only kept for an old process's connections
  base::Descriptor tun;       // empty if the host has the address
  // With `tun`: kHops words, each the next hop toward the clients whose addresses hash to it.
  std::optional<base::SharedMemory> hops;
};

// Whether the workers must carry the frames of this address to the kernel and back.
bool needs_bridge(const Settings& settings, const wire::IpAddress& address);

// Needs privileges, and throws DeviceError.
TcpPort open_tcp_port(const Settings& settings, const wire::Endpoint& endpoint);
// All of them. Those that an old process has are taken over, with the connections that wait there.
std::vector<TcpPort> open_tcp_ports(const Settings& settings, Inheritance* inheritance);
void bequeath(const TcpPort& port, Inheritance& inheritance);

}  // namespace quicedge::dataplane
