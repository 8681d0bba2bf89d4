#include "dataplane/device/interface.h"

#include <ifaddrs.h>
#include <linux/ethtool.h>
#include <linux/if_link.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if_arp.h>
#include <sys/ioctl.h>

#include <bit>
#include <cstring>
#include <memory>

namespace quicedge::dataplane {
namespace {

constexpr wire::Prefix kLinkLocal{{{0xfe, 0x80}}, 10};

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

// As `ip route get` asks.
bool has_local_route(const wire::IpAddress& address) {
  struct {
    nlmsghdr header;
    rtmsg route;
    rtattr attribute;
    std::array<uint8_t, 16> destination;
  } message{};
  const wire::Bytes bytes = address.bytes();
  message.header.nlmsg_len = NLMSG_LENGTH(sizeof(rtmsg)) + RTA_LENGTH(bytes.size());
  message.header.nlmsg_type = RTM_GETROUTE;
  message.header.nlmsg_flags = NLM_F_REQUEST;
  message.route.rtm_family = address.is_v4() ? AF_INET : AF_INET6;
  message.route.rtm_dst_len = 8 * bytes.size();
  message.attribute = {static_cast<uint16_t>(RTA_LENGTH(bytes.size())), RTA_DST};
  std::ranges::copy(bytes, message.destination.begin());
  // The kernel has answered by the time that send() returns.
  const base::Descriptor kernel(socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE));
  return send(kernel.get(), &message, message.header.nlmsg_len, 0) > 0 &&
         recv(kernel.get(), &message, sizeof message, MSG_DONTWAIT) > 0 &&
         message.header.nlmsg_type == RTM_NEWROUTE && message.route.rtm_type == RTN_LOCAL;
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
  const bool combined = channels.max_combined > 0;
  return {std::max(1U, channels.combined_count + channels.rx_count),
          std::max(1U, combined ? channels.combined_count
                                : std::min(channels.rx_count, channels.tx_count)),
          combined ? channels.max_combined : std::min(channels.max_rx, channels.max_tx), combined};
}

std::optional<Rss::Settings> Interface::rss() const {
  constexpr uint8_t kToeplitz = 1;
  constexpr size_t kHeaderWords = sizeof(ethtool_rxfh) / 4;
  ethtool_rxfh header{.cmd = ETHTOOL_GRSSH};  // without sizes, it asks for them
  if (!ethtool(&header) || header.indir_size == 0) return std::nullopt;
  header = {.cmd = ETHTOOL_GRSSH, .indir_size = header.indir_size, .key_size = header.key_size};
  std::vector<uint32_t> reply(kHeaderWords + header.indir_size + header.key_size / 4 + 1);
  std::memcpy(reply.data(), &header, sizeof header);
  if (!ethtool(reply.data())) return std::nullopt;
  std::memcpy(&header, reply.data(), sizeof header);
  if (header.hfunc != kToeplitz) return std::nullopt;

  const auto hashes_ports = [this](uint32_t flow_type) {
    ethtool_rxnfc fields{.cmd = ETHTOOL_GRXFH, .flow_type = flow_type};
    return ethtool(&fields) &&
           fields.data == (RXH_IP_SRC | RXH_IP_DST | RXH_L4_B_0_1 | RXH_L4_B_2_3);
  };
  const std::span table(&reply[kHeaderWords], header.indir_size);
  const auto* key = reinterpret_cast<const uint8_t*>(&reply[kHeaderWords + table.size()]);
  return Rss::Settings{{key, key + header.key_size},
                       {table.begin(), table.end()},
                       hashes_ports(UDP_V4_FLOW),
                       hashes_ports(UDP_V6_FLOW)};
}

std::vector<wire::Prefix> Interface::subnets() const {
  std::vector<wire::Prefix> all;
  for_each_entry([&](const ifaddrs& entry, int family) {
    if (entry.ifa_name != name_ || (family != AF_INET && family != AF_INET6)) return;
    const wire::IpAddress address = wire::Endpoint::from(*entry.ifa_addr).address;
    const wire::IpAddress mask = wire::Endpoint::from(*entry.ifa_netmask).address;
    unsigned bits = 0;
    for (const uint8_t byte : mask.bytes()) bits += std::popcount(byte);
    if (!kLinkLocal.contains(address)) all.push_back({address.prefix(bits), bits});
  });
  return all;
}

bool Interface::is_member() const {
  ifreq request{};
  return control(SIOCGIFFLAGS, request) && (request.ifr_flags & IFF_SLAVE) != 0;
}

bool Interface::strips_vlan_tags() const {
  ethtool_value flags{.cmd = ETHTOOL_GFLAGS};
  return ethtool(&flags) && (flags.data & ETH_FLAG_RXVLAN) != 0;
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

bool is_assigned(const wire::IpAddress& address) {
  bool found = false;
  for_each_entry([&](const ifaddrs& entry, int family) {
    if (family == AF_INET || family == AF_INET6)
      found |= wire::Endpoint::from(*entry.ifa_addr).address == address;
  });
  return found;
}

bool host_owns(const wire::IpAddress& address) {
  return is_assigned(address) || has_local_route(address);
}

}  // namespace quicedge::dataplane
