#include "dataplane/device/interface.h"

#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/if_link.h>
#include <linux/sockios.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include <memory>

namespace quicedge::dataplane {
namespace {

// Visits each interface once as AF_PACKET, and once for each of its addresses.
template <typename Visitor>
void for_each_entry(Visitor visit) {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return;
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> list(first, freeifaddrs);
  for (const ifaddrs* entry = first; entry; entry = entry->ifa_next) {
    if (entry->ifa_addr) visit(*entry, entry->ifa_addr->sa_family);
  }
}

}  // namespace

Interface::Interface(std::string name, unsigned index)
    : name_(std::move(name)),
      index_(index),
      socket_(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0)) {}

std::optional<Interface> Interface::find(const std::string& name) {
  const unsigned index = if_nametoindex(name.c_str());
  if (index == 0) return std::nullopt;
  return Interface(name, index);
}

std::vector<std::string> Interface::names() {
  std::vector<std::string> names;
  for_each_entry([&](const ifaddrs& entry, int family) {
    if (family != AF_PACKET) return;
    const auto interface = find(entry.ifa_name);
    if (interface && interface->is_ethernet()) names.emplace_back(entry.ifa_name);
  });
  return names;
}

bool Interface::control(unsigned long command, ifreq& request) const {
  name_.copy(request.ifr_name, IFNAMSIZ - 1);
  return ioctl(socket_.get(), command, &request) == 0;
}

bool Interface::ethtool(void* command) const {
  ifreq request{};
  request.ifr_data = static_cast<char*>(command);
  return control(SIOCETHTOOL, request);
}

bool Interface::exists() const {
  ifreq request{};
  request.ifr_ifindex = static_cast<int>(index_);
  return ioctl(socket_.get(), SIOCGIFNAME, &request) == 0 || errno != ENODEV;
}

bool Interface::is_ethernet() const {
  ifreq request{};
  return control(SIOCGIFHWADDR, request) && request.ifr_hwaddr.sa_family == ARPHRD_ETHER;
}

bool Interface::is_up() const {
  ifreq request{};
  return control(SIOCGIFFLAGS, request) && (request.ifr_flags & IFF_UP) != 0;
}

bool Interface::has_carrier() const {
  ethtool_value link{.cmd = ETHTOOL_GLINK};
  if (ethtool(&link)) return link.data != 0;
  ifreq request{};  // this flag may lag by a second
  return control(SIOCGIFFLAGS, request) && (request.ifr_flags & IFF_RUNNING) != 0;
}

unsigned Interface::mtu() const {
  ifreq request{};
  return control(SIOCGIFMTU, request) ? request.ifr_mtu : 0;
}

std::string Interface::kernel_driver() const {
  ethtool_drvinfo info{.cmd = ETHTOOL_GDRVINFO};
  return ethtool(&info) ? info.driver : "";
}

Interface::Queues Interface::queues() const {
  ethtool_channels channels{.cmd = ETHTOOL_GCHANNELS};
  if (!ethtool(&channels)) return {};
  return {std::max(1U, channels.combined_count + channels.rx_count), channels.combined_count,
          channels.max_combined};
}

uint64_t Interface::transmit_drops() const {
  uint64_t drops = 0;
  for_each_entry([&](const ifaddrs& entry, int family) {
    if (family == AF_PACKET && entry.ifa_name == name_ && entry.ifa_data)
      drops = static_cast<const rtnl_link_stats*>(entry.ifa_data)->tx_dropped;
  });
  return drops;
}

bool Interface::set_queue_length(int frames) const {
  ifreq request{};
  request.ifr_qlen = frames;
  return control(SIOCSIFTXQLEN, request);
}

bool host_owns(const wire::IpAddress& address) {
  bool found = false;
  for_each_entry([&](const ifaddrs& entry, int family) {
    if (family == AF_INET || family == AF_INET6)
      found |= wire::Endpoint::from(*entry.ifa_addr).address == address;
  });
  return found;
}

}  // namespace quicedge::dataplane
