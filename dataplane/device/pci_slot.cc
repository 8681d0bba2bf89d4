#include "dataplane/device/pci_slot.h"

#include <fmt/core.h>

#include <charconv>

namespace quicedge::dataplane {
namespace {

namespace fs = std::filesystem;

constexpr unsigned kMellanox = 0x15b3, kMicrosoft = 0x1414;
constexpr std::string_view kNodes = "sys/devices/system/node";

// Of the entries such as "cpu3".
std::vector<unsigned> numbers_in(const fs::path& directory, std::string_view prefix) {
  std::vector<unsigned> numbers;
  for (const std::string& name : names_in(directory)) {
    unsigned number = 0;
    if (name.starts_with(prefix) &&
        std::from_chars(&name[prefix.size()], name.data() + name.size(), number).ec ==
            std::errc{}) {
      numbers.push_back(number);
    }
  }
  std::ranges::sort(numbers);
  return numbers;
}

}  // namespace

std::vector<std::string> names_in(const fs::path& directory) {
  std::vector<std::string> names;
  std::error_code ignored;
  for (const auto& entry : fs::directory_iterator(directory, ignored)) {
    names.push_back(entry.path().filename());
  }
  std::ranges::sort(names);
  return names;
}

std::string PciSlot::link_name(std::string_view link) const {
  std::error_code ignored;
  return fs::read_symlink(path_ / link, ignored).filename();
}

unsigned PciSlot::vendor() const {
  return std::strtoul(read_word<std::string>(path_ / "vendor", "").c_str(), nullptr, 16);
}

std::string_view PciSlot::wanted_driver() const {
  if (vendor() == kMellanox) return "mlx5_core";
  return vendor() == kMicrosoft ? "mana" : "vfio-pci";
}

bool PciSlot::bypasses_iommu() const {
  if (wanted_driver() != "vfio-pci") return false;
  const std::string group = iommu_group();
  std::error_code ignored;
  return uses_uio() || fs::exists(root_ / ("dev/vfio/noiommu-" + group), ignored) ||
         (group.empty() &&
          read_word(root_ / "sys/module/vfio/parameters/enable_unsafe_noiommu_mode", 'N') == 'Y');
}

int PciSlot::memory_node() const {
  if (has_own_node()) return read_word(path_ / "numa_node", -1);
  const std::vector<unsigned> nodes = numbers_in(root_ / kNodes, "node");
  if (nodes.size() < 2) return -1;
  return std::ranges::max(nodes, {}, [this](int node) { return free_mebibytes(node); });
}

std::vector<unsigned> PciSlot::cores_of(int node) const {
  return numbers_in(root_ / kNodes / fmt::format("node{}", node), "cpu");
}

fs::path PciSlot::huge_page_directory(int node) const {
  const fs::path per_node = fmt::format("{}/node{}/hugepages", kNodes, node);
  std::error_code ignored;
  return fs::exists(root_ / per_node, ignored) ? per_node : "sys/kernel/mm/hugepages";
}

unsigned PciSlot::free_mebibytes(int node) const {
  const fs::path directory = root_ / huge_page_directory(node);
  unsigned free = 0;
  for (const unsigned kibibytes : numbers_in(directory, "hugepages-")) {
    free += kibibytes / 1024 *
            read_word(directory / fmt::format("hugepages-{}kB/free_hugepages", kibibytes), 0U);
  }
  return free;
}

std::optional<Interface> PciSlot::interface_in_use() const {
  for (const std::string& name : names_in(path_ / "net")) {
    auto interface = Interface::find(name);
    // Such as a VLAN, a bond or a bridge.
    const bool carries_another =
        std::ranges::any_of(names_in(path_ / "net" / name),
                            [](const auto& each) { return each.starts_with("upper_"); });
    if (interface && (carries_another || !interface->subnets().empty())) return interface;
  }
  return std::nullopt;
}

std::optional<Interface> shared_interface(const Settings& settings) {
  switch (settings.driver) {
    case Driver::af_packet:
    case Driver::af_xdp: return Interface::find(settings.device);
    case Driver::pci: return PciSlot(settings.device).interface_in_use();
    default: return std::nullopt;
  }
}

}  // namespace quicedge::dataplane
