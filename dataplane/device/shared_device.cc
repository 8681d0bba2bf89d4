#include "dataplane/device/shared_device.h"

#include <fmt/format.h>
#include <linux/ethtool.h>
#include <linux/filter.h>
#include <linux/if_packet.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

#include "dataplane/device/error.h"
#include "dataplane/device/sizes.h"
#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {
namespace {

bool flags_are_protected = false;

std::string name_of_port(const wire::Endpoint& listener) {
  return "port " + listener.to_string();
}

Interface find_interface(const Settings& settings) {
  std::optional<Interface> interface = Interface::find(settings.device);
  if (!interface) throw_dpdk_error(settings, "open", ENODEV);
  return std::move(*interface);
}

// The af_xdp driver knows only combined queues, which gVNIC and veth do not have. It also reads
// errno after a call that has succeeded, and takes a stale EOPNOTSUPP to mean one queue.
void correct_for_af_xdp(const ifreq& request) {
  errno = 0;
  if (load_raw<uint32_t>(reinterpret_cast<uint8_t*>(request.ifr_data)) != ETHTOOL_GCHANNELS) return;
  auto& channels = *reinterpret_cast<ethtool_channels*>(request.ifr_data);
  if (channels.max_combined > 0) return;
  channels.max_combined = std::min(channels.max_rx, channels.max_tx);
  channels.combined_count = std::min(channels.rx_count, channels.tx_count);
}

}  // namespace

void protect_interface_flags(bool protect) {
  flags_are_protected = protect;
}

SharedDevice::SharedDevice(const Settings& settings, Inheritance* inheritance)
    : interface_(find_interface(settings)),
      bridges_tcp_(!std::ranges::all_of(settings.tcp_ports, host_owns, &wire::Endpoint::address)) {
  protect_interface_flags(true);
  for (const wire::Endpoint& listener : settings.endpoints()) {
    if (listener.port != 0 && host_owns(listener.address)) {
      host_addresses_.push_back(listener.address);
      base::Descriptor& port = ports_[listener];
      if (inheritance != nullptr) port = inheritance->take(name_of_port(listener));
      if (!port) port = reserve_port(listener, interface_.index());
      if (!port) {
        throw DeviceError(
            fmt::format("Cannot bind {}, whose address is shared with the host ({}); stop the "
                        "program that has the port, or grant CAP_NET_BIND_SERVICE.",
                        listener.to_string(), std::strerror(errno)));
      }
    } else if (!listener.address.is_v4()) {
      groups_[listener.address] = join_solicited_node_group(listener.address);
    }
  }
}

SharedDevice::~SharedDevice() {
  protect_interface_flags(false);
}

void SharedDevice::describe(Features& features) const {
  if (std::string driver = interface_.kernel_driver(); !driver.empty()) {
    features.nic_driver = std::move(driver);
  }
  features.shared_with_host = true;
}

std::map<std::string, int> SharedDevice::descriptors() const {
  std::map<std::string, int> all;
  for (const auto& [listener, socket] : ports_) all[name_of_port(listener)] = socket.get();
  return all;
}

void SharedDevice::release(const wire::Endpoint& endpoint, bool address_too) {
  ports_.erase(endpoint);
  if (address_too) groups_.erase(endpoint.address);
}

// It leaves out the host's outgoing frames and, on a shared address, its TCP traffic.
void SharedDevice::set_filter(int socket, bool receiving) const {
  const uint32_t skip = 0;
  const uint32_t keep = receiving ? UINT32_MAX : skip;
  const bool skip_tcp = !host_addresses_.empty() && !bridges_tcp_;
  std::array<sock_filter, 12> code = {{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, static_cast<uint32_t>(SKF_AD_OFF + SKF_AD_PKTTYPE)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PACKET_OUTGOING, 9, 0),
      BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 12),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kEtherTypeIpv4, 0, 2),
      BPF_STMT(BPF_LD | BPF_B | BPF_ABS, kEthernetHeader + 9),
      BPF_STMT(BPF_JMP | BPF_JA, 2),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kEtherTypeIpv6, 0, 3),
      BPF_STMT(BPF_LD | BPF_B | BPF_ABS, kEthernetHeader + 6),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kProtocolTcp, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, skip_tcp ? skip : keep),
      BPF_STMT(BPF_RET | BPF_K, keep),
      BPF_STMT(BPF_RET | BPF_K, skip),
  }};
  const sock_fprog filter{code.size(), code.data()};
  setsockopt(socket, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter);
}

void enlarge_buffer(int socket, int forced_option, int option) {
  const int bytes = kKernelBacklog * 2048;
  if (setsockopt(socket, SOL_SOCKET, forced_option, &bytes, sizeof bytes) != 0) {
    setsockopt(socket, SOL_SOCKET, option, &bytes, sizeof bytes);
  }
}

base::Descriptor reserve_port(const wire::Endpoint& listener, unsigned interface_index) {
  sockaddr_in6 address{};
  const socklen_t size = listener.to_sockaddr(reinterpret_cast<sockaddr&>(address));
  if (!listener.address.is_v4()) address.sin6_scope_id = interface_index;
  base::Descriptor holder(socket(address.sin6_family, SOCK_DGRAM | SOCK_CLOEXEC, 0));

  sock_filter discard = BPF_STMT(BPF_RET | BPF_K, 0);
  const sock_fprog filter{1, &discard};
  const int on = 1;  // an IPv6 address may still be tentative
  if (setsockopt(holder.get(), SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) == 0 &&
      setsockopt(holder.get(), IPPROTO_IP, IP_FREEBIND, &on, sizeof on) == 0 &&
      bind(holder.get(), reinterpret_cast<sockaddr*>(&address), size) == 0) {
    return holder;
  }
  const int error = errno;
  holder = base::Descriptor();
  errno = error;
  return holder;
}

// Or the NIC would filter out the solicitations for this address.
base::Descriptor SharedDevice::join_solicited_node_group(const wire::IpAddress& address) const {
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
  return member;
}

}  // namespace quicedge::dataplane

// On starting, both drivers turn promiscuous mode off. That is for the host to decide, and would
// need CAP_NET_ADMIN.
extern "C" int __wrap_ioctl(int descriptor, unsigned long request, void* argument) {
  using namespace quicedge::dataplane;
  if (request == SIOCSIFFLAGS && flags_are_protected) return 0;
  const int result = ioctl(descriptor, request, argument);
  if (result == 0 && request == SIOCETHTOOL) correct_for_af_xdp(*static_cast<ifreq*>(argument));
  return result;
}
