#include "dataplane/tcp/ports.h"

#include <fmt/format.h>

#include "dataplane/device/error.h"
#include "dataplane/device/pci_slot.h"
#include "dataplane/tcp/sockets.h"

namespace quicedge::dataplane {
namespace {

// In Inheritance::descriptors, each followed by the endpoint.
constexpr std::string_view kOnHost = "tcp ", kBridged = "tcp bridged ", kTun = "tcp tun ",
                           kHops = "tcp hops ";

std::string name_of(std::string_view kind, const wire::Endpoint& endpoint) {
  return std::string(kind) + endpoint.to_string();
}

TcpPort inherit_bridged(const wire::Endpoint& endpoint, Inheritance& inheritance) {
  TcpPort port{endpoint, inheritance.take(name_of(kBridged, endpoint)),
               inheritance.take(name_of(kTun, endpoint))};
  if (port.tun) port.hops.emplace(inheritance.take(name_of(kHops, endpoint)));
  return port;
}

}  // namespace

bool needs_bridge(const Settings& settings, const wire::IpAddress& address) {
  return !shared_interface(settings) || !host_owns(address);
}

TcpPort open_tcp_port(const Settings& settings, const wire::Endpoint& endpoint) {
  const auto interface = shared_interface(settings);
  if (!needs_bridge(settings, endpoint.address)) {
    base::Descriptor listener = listen_on(endpoint, interface ? interface->index() : 0);
    if (listener) return {endpoint, std::move(listener)};
    throw DeviceError(fmt::format(
        "Cannot listen on TCP {} ({}); {}.", endpoint.to_string(), std::strerror(errno),
        errno == EADDRINUSE
            ? fmt::format("stop the program that has it (`ss -tlpn sport = :{}` shows which)",
                          endpoint.port)
            : "grant CAP_NET_BIND_SERVICE"));
  }
  if (settings.reply_via_gateway) {
    throw DeviceError(fmt::format(
        "With reply_to = \"gateway\", TCP needs the host to have {}; assign that address to it.",
        endpoint.address.to_string()));
  }
  const unsigned mtu =
      settings.mtu.value_or(std::clamp(interface ? interface->mtu() : kMaxMtu, kMinMtu, kMaxMtu));
  auto [listener, tun] = listen_in_own_namespace(endpoint, mtu);
  return {endpoint, std::move(listener), std::move(tun),
          base::SharedMemory(TcpPort::kHops * sizeof(uint64_t))};
}

std::vector<TcpPort> open_tcp_ports(const Settings& settings, Inheritance* inheritance) {
  Inheritance none;
  Inheritance& old = inheritance != nullptr ? *inheritance : none;
  std::vector<TcpPort> ports;
  for (const wire::Endpoint& endpoint : settings.tcp_ports) {
    TcpPort port = needs_bridge(settings, endpoint.address)
                       ? inherit_bridged(endpoint, old)
                       : TcpPort{endpoint, old.take(name_of(kOnHost, endpoint))};
    ports.push_back(port.listener ? std::move(port) : open_tcp_port(settings, endpoint));
  }
  // The connections of a port that has been removed still need their frames.
  for (auto left = old.descriptors.lower_bound(std::string(kTun));
       left != old.descriptors.end() && left->first.starts_with(kTun);
       left = old.descriptors.lower_bound(std::string(kTun))) {
    const auto endpoint = wire::Endpoint::parse(std::string_view(left->first).substr(kTun.size()));
    if (!endpoint) break;
    ports.push_back(inherit_bridged(*endpoint, old));
    ports.back().listener = base::Descriptor();
  }
  return ports;
}

void bequeath(const TcpPort& port, Inheritance& inheritance) {
  const auto give = [&](std::string_view kind, int descriptor) {
    inheritance.descriptors[name_of(kind, port.endpoint)] = base::Descriptor::duplicate(descriptor);
  };
  if (port.listener) give(port.tun ? kBridged : kOnHost, port.listener.get());
  if (!port.tun) return;
  give(kTun, port.tun.get());
  give(kHops, port.hops->descriptor());
}

}  // namespace quicedge::dataplane
