// Whether packets for the configured addresses will reach us, and only us.
#include "dataplane/checkup/examination.h"
#include "dataplane/device/shared_device.h"

namespace quicedge::dataplane {
namespace {

// RFC 1918 and RFC 6598.
bool is_private(const wire::IpAddress& address) {
  constexpr std::array kRanges = {"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"};
  return std::ranges::any_of(
      kRanges, [&](const char* range) { return wire::Prefix::parse(range)->contains(address); });
}

void refuse_on_shared_nic(Examination& exam, const Interface& interface,
                          const wire::IpAddress& address) {
  exam.fail(
      "addresses",
      fmt::format("The host uses this NIC as {}, so the pci driver can take only listeners on "
                  "the host's addresses from it, and not {}",
                  interface.name(), address.to_string()),
      fmt::format("set driver = \"af_xdp\" and device = \"{}\", or use a NIC of its own",
                  interface.name()));
}

void examine_address(Examination& exam, const Interface& interface,
                     const wire::IpAddress& address) {
  const std::string& device = exam.settings.device;
  const std::string text = address.to_string();
  if (host_owns(address))
    return exam.pass("addresses",
                     fmt::format("{} is shared with the host, which keeps all other ports", text));

  // The kernel gets all broadcasts, so nobody would answer ARP for it.
  if (exam.settings.driver == Driver::pci) return refuse_on_shared_nic(exam, interface, address);

  const std::string forwarding =
      fmt::format("net/ipv{}/conf/{}/forwarding", address.is_v4() ? 4 : 6, device);
  if (exam.settings.driver == Driver::af_packet && exam.read("proc/sys/" + forwarding, 0) != 0) {
    return exam.warn(
        "addresses",
        fmt::format("IP forwarding is on, so the host will also forward packets for {}", text),
        fmt::format("run `ip route add blackhole {}`", text));
  }
  if (!interface.is_on_link(address)) examine_public_address(exam, address);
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
void examine_source_addresses(Examination& exam, const Interface& interface) {
  for (const wire::IpAddress& address : exam.settings.source_addresses) {
    if (exam.settings.driver == Driver::pci) return refuse_on_shared_nic(exam, interface, address);
    // XDP takes an address's packets before any route does.
    if (!(exam.settings.driver == Driver::af_xdp ? is_assigned(address) : host_owns(address)))
      continue;
    exam.fail("addresses",
              fmt::format("The host owns {}, so it cannot be one of dataplane.source_addresses",
                          address.to_string()),
              "choose a free one");
  }
}

}  // namespace

void examine_public_address(Examination& exam, const wire::IpAddress& address) {
  const auto vendor = exam.read<std::string>("sys/class/dmi/id/sys_vendor", "");
  const bool in_cloud = vendor == "Amazon" || vendor == "Google" || vendor == "Microsoft";
  if (!in_cloud || !address.is_v4() || is_private(address)) return;
  exam.warn("addresses",
            fmt::format("{} is a public address, which this cloud normally translates to a private "
                        "one before a packet arrives",
                        address.to_string()),
            "give the listener the private address, unless a load balancer passes this one on");
}

void examine_shared_addresses(Examination& exam, const Interface& interface) {
  if (interface.is_member()) {
    exam.warn(
        "device",
        fmt::format("{} is a member of another interface, and may get only part of its traffic",
                    interface.name()),
        fmt::format("use af_packet on the one that `ip link show {}` calls its master",
                    interface.name()));
  }
  std::vector<wire::IpAddress> seen;
  for (const wire::Endpoint& listener : exam.settings.listeners) {
    if (std::ranges::find(seen, listener.address) != seen.end()) continue;
    seen.push_back(listener.address);
    examine_address(exam, interface, listener.address);
  }
  examine_ports(exam, interface);
  examine_source_addresses(exam, interface);
}

}  // namespace quicedge::dataplane
