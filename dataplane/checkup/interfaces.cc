// The checks for drivers that work on a kernel network interface.
#include "dataplane/checkup/examination.h"

namespace quicedge::dataplane {
namespace {

constexpr unsigned kTapQueues = 16;

// These kernel drivers also need half of the NIC's queues for XDP's own use.
struct NativeXdpLimits {
  std::string_view driver;
  unsigned mtu;
};
constexpr std::array<NativeXdpLimits, 2> kNativeXdpLimits = {{{"ena", 3498}, {"gve", 2032}}};

const NativeXdpLimits* limits_of(const Interface& interface) {
  const auto found =
      std::ranges::find(kNativeXdpLimits, interface.kernel_driver(), &NativeXdpLimits::driver);
  return found != kNativeXdpLimits.end() ? &*found : nullptr;
}

void examine_mtu(Examination& exam, const Interface& interface) {
  const unsigned needed = exam.settings.mtu.value_or(kMinMtu);
  if (interface.mtu() >= needed) return;
  exam.fail("device",
            fmt::format("The MTU of {} is {}, but at least {} is needed", exam.settings.device,
                        interface.mtu(), needed),
            fmt::format("run `ip link set {} mtu {}`", exam.settings.device, needed));
}

std::string set_queues(const Interface& interface, unsigned count) {
  return interface.queues().combined
             ? fmt::format("run `ethtool -L {} combined {}`", interface.name(), count)
             : fmt::format("run `ethtool -L {0} rx {1} tx {1}`", interface.name(), count);
}

// The NIC spreads clients over all its queues, so each needs a worker.
void examine_xdp_queues(Examination& exam, const Interface& interface) {
  const std::string& device = exam.settings.device;
  const unsigned workers = exam.settings.workers;
  const Interface::Queues queues = interface.queues();
  if (workers == queues.receiving && workers <= queues.pairs)
    return exam.pass("queues", fmt::format("Each receive queue of {} has a worker", device));

  std::vector<std::string> fixes;
  if (queues.pairs == queues.receiving && queues.pairs <= kMaxWorkers)
    fixes.push_back(fmt::format("set workers = {}", queues.pairs));
  if (workers <= queues.max_pairs) fixes.push_back(set_queues(interface, workers));
  if (fixes.empty()) fixes.push_back(set_queues(interface, 1) + " for one worker");
  exam.fail("queues",
            fmt::format("af_xdp needs one worker for each pair of queues, but the receive queue "
                        "count of {} is {} and workers = {}",
                        device, queues.receiving, workers),
            fmt::format("{}", fmt::join(fixes, ", or ")));
}

void examine_native_xdp(Examination& exam, const Interface& interface) {
  const std::string& device = exam.settings.device;
  const NativeXdpLimits* limits = limits_of(interface);
  if (limits == nullptr) return;
  if (interface.mtu() > limits->mtu) {
    exam.warn("XDP",
              fmt::format("With an MTU above {}, XDP runs in the slow generic mode on {}",
                          limits->mtu, device),
              fmt::format("run `ip link set {} mtu {}`", device, limits->mtu));
  }
  if (const unsigned most = max_native_xdp_queues(interface); interface.queues().pairs > most) {
    exam.warn("XDP",
              fmt::format("With more than half of its queues in use, XDP runs in the slow generic "
                          "mode on {}",
                          device),
              most == 0
                  ? "choose a larger machine"
                  : fmt::format("{} and set workers = {}", set_queues(interface, most), most));
  }
}

void examine_rss(Examination& exam, const Interface& interface) {
  const auto rss = exam.settings.workers > 1 ? interface.rss() : std::nullopt;
  if (!rss || rss->hashes_v4_ports) return;
  exam.warn("queues",
            fmt::format("{} may choose a queue by IP addresses alone, so that one worker gets all "
                        "the clients behind a NAT",
                        interface.name()),
            fmt::format("run `ethtool -N {0} rx-flow-hash udp4 sdfn; ethtool -N {0} rx-flow-hash "
                        "udp6 sdfn`",
                        interface.name()));
}

// Replies would leave without their tag.
void examine_vlans(Examination& exam, const Interface& interface) {
  if (!interface.strips_vlan_tags()) return;
  for (const std::string& name : Interface::names()) {
    const auto vlan = Interface::find(name);
    if (!vlan || !vlan->kernel_driver().starts_with("802.1Q") ||
        !exam.exists(fmt::format("sys/class/net/{}/upper_{}", interface.name(), name))) {
      continue;
    }
    for (const wire::Endpoint& listener : exam.settings.listeners) {
      if (!vlan->is_on_link(listener.address)) continue;
      return exam.fail("VLAN",
                       fmt::format("{} is on {}, whose tag {} removes before XDP can see it",
                                   listener.address.to_string(), name, interface.name()),
                       fmt::format("run `ethtool -K {} rxvlan off`", interface.name()));
    }
  }
}

void examine_xdp(Examination& exam, const Interface& interface) {
  if (has_members(interface)) {
    return exam.fail("device",
                     fmt::format("{} gets its frames through other interfaces, where AF_XDP would "
                                 "not receive them",
                                 interface.name()),
                     "set driver = \"af_packet\"");
  }
  examine_xdp_queues(exam, interface);
  examine_native_xdp(exam, interface);
  examine_rss(exam, interface);
  examine_vlans(exam, interface);
}

}  // namespace

bool has_members(const Interface& interface) {
  const std::string driver = interface.kernel_driver();
  return driver == "bonding" || driver == "team" || driver == "hv_netvsc";
}

unsigned max_native_xdp_queues(const Interface& interface) {
  const Interface::Queues queues = interface.queues();
  return limits_of(interface) != nullptr ? queues.max_pairs / 2
                                         : std::max(queues.max_pairs, queues.pairs);
}

void examine_interface(Examination& exam) {
  const std::string& device = exam.settings.device;
  const std::optional<Interface> interface = Interface::find(device);
  if (!interface || !interface->is_ethernet()) {
    const std::vector<std::string> names = Interface::names();
    return exam.fail("device",
                     interface ? fmt::format("{} is not an Ethernet interface", device)
                               : fmt::format("There is no interface named {}", device),
                     names.empty()
                         ? "set driver = \"tap\", which creates its own interface"
                         : fmt::format("set device to one of {}", fmt::join(names, ", ")));
  }
  if (!interface->is_up()) {
    exam.fail("device", device + " is down", fmt::format("run `ip link set {} up`", device));
  } else if (!interface->has_carrier()) {
    exam.warn("device", device + " has no link", "check its cable or its peer");
  } else {
    exam.pass("device", device + " is up");
  }
  examine_mtu(exam, *interface);
  if (exam.settings.driver == Driver::af_xdp) examine_xdp(exam, *interface);

  examine_shared_addresses(exam, *interface);
}

void examine_tap(Examination& exam) {
  const std::string& device = exam.settings.device;
  const std::optional<Interface> existing = Interface::find(device);
  if (!exam.exists("dev/net/tun")) {
    exam.fail("device", "There is no /dev/net/tun",
              "run `modprobe tun`, or pass that device into the container");
  } else if (existing && (existing->kernel_driver() != "tun" || !existing->is_ethernet())) {
    exam.fail("device", device + " exists and is not a tap interface",
              "choose a new name, or set driver = \"af_packet\"");
  } else if (existing && existing->has_carrier() && !exam.running) {
    // The kernel would allow it, and split the frames between the two programs.
    exam.fail("device", device + " is in use",
              "stop the program that is using it, or choose a new name");
  } else {
    exam.pass("device", device + " can be opened");
  }
  if (exam.settings.workers > kTapQueues) {
    exam.fail("queues", fmt::format("A tap interface has at most {} queues", kTapQueues),
              fmt::format("set workers = {}", kTapQueues));
  }
  for (const wire::Endpoint& listener : exam.settings.listeners) {
    if (!host_owns(listener.address)) continue;
    exam.warn("addresses",
              fmt::format("{} is assigned to the host, so traffic to it will not go through {}",
                          listener.address.to_string(), device),
              "give the listener an address that the host does not have");
  }
}

}  // namespace quicedge::dataplane
