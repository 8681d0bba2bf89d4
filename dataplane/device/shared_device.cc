#include "dataplane/device/shared_device.h"

#include <fmt/format.h>
#include <linux/filter.h>
#include <linux/if_packet.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

#include "dataplane/device/error.h"
#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {
namespace {

bool interface_is_shared = false;

Interface find_interface(const Settings& settings) {
  std::optional<Interface> interface = Interface::find(settings.device);
  if (!interface) throw_dpdk_error(settings, "open", ENODEV);
  return std::move(*interface);
}

}  // namespace

SharedDevice::SharedDevice(const Settings& settings) : interface_(find_interface(settings)) {
  interface_is_shared = true;
  for (const wire::Endpoint& listener : settings.endpoints()) {
    if (host_owns(listener.address)) {
      host_addresses_.push_back(listener.address);
      reserve_port(listener);
    } else if (!listener.address.is_v4()) {
      join_solicited_node_group(listener.address);
    }
  }
}

SharedDevice::~SharedDevice() {
  interface_is_shared = false;
}

// The kernel answers a datagram for an unbound port with ICMP. This socket takes and discards it.
void SharedDevice::reserve_port(const wire::Endpoint& listener) {
  sockaddr_in6 address{};
  const socklen_t size = listener.to_sockaddr(reinterpret_cast<sockaddr&>(address));
  if (!listener.address.is_v4()) address.sin6_scope_id = interface_.index();
  base::Descriptor holder(socket(address.sin6_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));

  sock_filter discard = BPF_STMT(BPF_RET | BPF_K, 0);
  const sock_fprog filter{1, &discard};
  const int on = 1;  // an IPv6 address may still be tentative
  if (setsockopt(holder.get(), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) == 0 &&
      setsockopt(holder.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof on) == 0 &&
      bind(holder.get(), reinterpret_cast<sockaddr*>(&address), size) == 0) {
    held_.push_back(std::move(holder));
    return;
  }
  const int error = errno;
  if (error == EADDRINUSE) {
    throw DeviceError(
        fmt::format("Another program is bound to UDP {}; stop it (`ss -ulpn sport = :{}` shows "
                    "which) or choose another port.",
                    listener.to_string(), listener.port));
  }
  throw DeviceError(fmt::format(
      "Cannot bind {}, whose address is shared with the host ({}); run as root, or grant "
      "CAP_NET_BIND_SERVICE.",
      listener.to_string(), std::strerror(error)));
}

// Or the NIC would filter out the solicitations for this address.
void SharedDevice::join_solicited_node_group(const wire::IpAddress& address) {
  const wire::IpAddress group = solicited_node_group(address);

  // Through the kernel's IPv6, which also tells switches that snoop on MLD.
  ipv6_mreq by_address{.ipv6mr_interface = interface_.index()};
  std::ranges::copy(group.octets, by_address.ipv6mr_multiaddr.s6_addr);
  base::Descriptor member(socket(AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (setsockopt(member.get(), IPPROTO_IPV6, IPV6_JOIN_GROUP, &by_address, sizeof by_address) !=
      0) {
    packet_mreq by_mac{.mr_ifindex = static_cast<int>(interface_.index()),
                       .mr_type = PACKET_MR_MULTICAST,
                       .mr_alen = sizeof(wire::MacAddress)};
    std::ranges::copy(multicast_mac(group), by_mac.mr_address);
    member = base::Descriptor(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0));
    setsockopt(member.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, &by_mac, sizeof by_mac);
  }
  held_.push_back(std::move(member));
}

}  // namespace quicedge::dataplane

// On starting, both drivers turn promiscuous mode off. That is for the host to decide, and would
// need CAP_NET_ADMIN.
extern "C" int __wrap_ioctl(int descriptor, unsigned long request, void* argument) {
  if (request == SIOCSIFFLAGS && quicedge::dataplane::interface_is_shared) return 0;
  return ioctl(descriptor, request, argument);
}
