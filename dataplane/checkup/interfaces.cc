// The checks for drivers that work on a kernel network interface.
#include "dataplane/checkup/examination.h"
#include "dataplane/device/interface.h"
#include "dataplane/device/shared_device.h"

namespace quicedge::dataplane {
namespace {

constexpr unsigned kTapQueues = 16;

void examine_mtu(Examination& exam, const Interface& interface) {
  const unsigned needed = exam.settings.mtu.value_or(kMinMtu);
  if (interface.mtu() >= needed) return;
  exam.fail("device",
            fmt::format("The MTU of {} is {}, but at least {} is needed", exam.settings.device,
                        interface.mtu(), needed),
            fmt::format("run `ip link set {} mtu {}`", exam.settings.device, needed));
}

// The NIC spreads clients over all its queues, so each needs a worker.
void examine_xdp_queues(Examination& exam, const Interface& interface) {
  const std::string& device = exam.settings.device;
  const unsigned workers = exam.settings.workers;
  const Interface::Queues queues = interface.queues();
  const unsigned usable = std::max(queues.combined, 1U);  // as DPDK counts them
  if (workers == queues.receiving && workers <= usable)
    return exam.pass("queues", fmt::format("Each receive queue of {} has a worker", device));

  std::vector<std::string> fixes;
  if (usable == queues.receiving && usable <= kMaxWorkers)
    fixes.push_back(fmt::format("set workers = {}", usable));
  if (workers <= queues.max_combined)
    fixes.push_back(fmt::format("run `ethtool -L {} combined {}`", device, workers));
  if (fixes.empty())
    fixes.push_back(fmt::format("run `ethtool -L {} rx 1` for one worker", device));
  exam.fail("queues",
            fmt::format("af_xdp needs one worker for each combined queue, but the receive queue "
                        "count of {} is {} and workers = {}",
                        device, queues.receiving, workers),
            fmt::format("{}", fmt::join(fixes, ", or ")));
}

void examine_address(Examination& exam, const wire::IpAddress& address) {
  const std::string& device = exam.settings.device;
  const std::string text = address.to_string();
  if (host_owns(address))
    return exam.pass("addresses",
                     fmt::format("{} is shared with the host, which keeps all other ports", text));

  const std::string forwarding =
      fmt::format("net/ipv{}/conf/{}/forwarding", address.is_v4() ? 4 : 6, device);
  if (exam.settings.driver == Driver::af_packet && exam.read("proc/sys/" + forwarding, 0) != 0) {
    return exam.warn(
        "addresses",
        fmt::format("IP forwarding is on, so the host will also forward packets for {}", text),
        fmt::format("run `ip route add blackhole {}`", text));
  }
  exam.pass("addresses",
            fmt::format("{} is not assigned to the host, so only quicedge uses it", text));
}

void examine_ports(Examination& exam, const Interface& interface) {
  for (const wire::Endpoint& listener : exam.settings.listeners) {
    if (exam.running || !host_owns(listener.address)) continue;
    if (reserve_port(listener, interface.index()) || errno != EADDRINUSE) continue;
    exam.fail("ports", fmt::format("Another program is bound to UDP {}", listener.to_string()),
              fmt::format("stop it (`ss -ulpn sport = :{}` shows which) or choose another port",
                          listener.port));
  }
}

// The kernel would answer our NAT ports with ICMP, and take some of them for itself.
void examine_source_addresses(Examination& exam) {
  for (const wire::IpAddress& address : exam.settings.source_addresses) {
    if (!host_owns(address)) continue;
    exam.fail("addresses",
              fmt::format("The host owns {}, so it cannot be one of dataplane.source_addresses",
                          address.to_string()),
              "choose a free one");
  }
}

}  // namespace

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
  if (exam.settings.driver == Driver::af_xdp) examine_xdp_queues(exam, *interface);

  std::vector<wire::IpAddress> seen;
  for (const wire::Endpoint& listener : exam.settings.listeners) {
    if (std::ranges::find(seen, listener.address) != seen.end()) continue;
    seen.push_back(listener.address);
    examine_address(exam, listener.address);
  }
  examine_ports(exam, *interface);
  examine_source_addresses(exam);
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
