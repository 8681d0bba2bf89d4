// What `doctor` proposes for a machine that has no configuration yet.
#include "dataplane/checkup/examination.h"

namespace quicedge::dataplane {
namespace {

namespace fs = std::filesystem;

constexpr size_t kUsualWorkers = 8;

std::optional<Suggestion> suggest_dedicated_nic(const fs::path& root) {
  for (const std::string& address : names_in(root / PciSlot::kDirectory)) {
    const PciSlot slot(address, root);
    if (!slot.is_nic() || (slot.driver() != "vfio-pci" && !slot.uses_uio())) continue;
    std::vector<unsigned> cores = slot.cores_of(slot.memory_node());
    if (cores.empty()) cores = available_cores();
    // Workers spin, so the first core is left to the host.
    if (cores.size() > 1) cores.erase(cores.begin());
    cores.resize(std::min(cores.size(), kUsualWorkers));
    return Suggestion{
        {Driver::pci, address, static_cast<unsigned>(cores.size()), cores, Idle::spin},
        fmt::format("{} is a NIC that has been set aside for DPDK", address)};
  }
  return std::nullopt;
}

bool has_default_route(const fs::path& root, const std::string& name) {
  std::ifstream routes(root / "proc/net/route");
  for (std::string line; std::getline(routes, line);) {
    if (line.starts_with(name + "\t00000000\t")) return true;
  }
  return false;
}

// The one that clients most likely come through.
std::optional<Interface> main_interface(const fs::path& root) {
  std::optional<Interface> best;
  int best_rank = -1;
  for (const std::string& name : Interface::names()) {
    auto interface = Interface::find(name);
    if (!interface || !interface->is_up() || interface->is_member()) continue;
    const int rank = 4 * has_default_route(root, name) + 2 * !interface->subnets().empty() +
                     interface->has_carrier();
    if (rank <= best_rank) continue;
    best_rank = rank;
    best = std::move(interface);
  }
  return best;
}

}  // namespace

Suggestion suggest(const fs::path& root) {
  if (auto dedicated = suggest_dedicated_nic(root)) return *dedicated;
  const auto interface = main_interface(root);
  if (!interface) return {{Driver::tap, "edge0"}, "No Ethernet interface is up, so this makes one"};

  const std::string& name = interface->name();
  const auto cores = static_cast<unsigned>(std::min<size_t>(available_cores().size(), kMaxWorkers));
  std::error_code ignored;
  if (has_members(*interface) || !fs::exists(root / "sys/class/net" / name / "device", ignored)) {
    return {{Driver::af_packet, name, std::min<unsigned>(cores, kUsualWorkers)},
            fmt::format("{} is a virtual interface, on which af_packet always works", name)};
  }
  const unsigned workers =
      std::max(1U, std::min({interface->queues().pairs, max_native_xdp_queues(*interface), cores}));
  return {{Driver::af_xdp, name, workers},
          fmt::format("{} is a NIC ({}) that the host can go on using", name,
                      interface->kernel_driver())};
}

}  // namespace quicedge::dataplane
