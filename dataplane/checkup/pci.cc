// The checks for a NIC that DPDK drives itself.
#include <unistd.h>

#include "dataplane/checkup/examination.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

namespace fs = std::filesystem;

std::string link_name(const Examination& exam, const fs::path& link) {
  std::error_code ignored;
  return fs::read_symlink(exam.root / link, ignored).filename();
}

// Returns the name of the bound driver.
std::string examine_driver(Examination& exam, const fs::path& device) {
  const std::string& address = exam.settings.device;
  std::string driver = link_name(exam, device / "driver");
  // NVIDIA's NICs stay with their kernel driver, and DPDK works through it.
  const bool mellanox = exam.read<std::string>(device / "vendor", "") == "0x15b3";
  const bool is_usable =
      mellanox ? driver == "mlx5_core"
               : driver == "vfio-pci" || driver == "uio_pci_generic" || driver == "igb_uio";
  if (is_usable) {
    exam.pass("driver", fmt::format("{} is bound to {}", address, driver));
    return driver;
  }
  const std::string_view wanted = mellanox ? "mlx5_core" : "vfio-pci";
  exam.fail(
      "driver", fmt::format("{} is bound to {}", address, driver.empty() ? "no driver" : driver),
      fmt::format("{0}run `modprobe {1} && echo {1} > /{2}/driver_override && {3}echo {4} > "
                  "/sys/bus/pci/drivers_probe`",
                  driver.empty() ? "" : "if the host does not need it, ", wanted, device.string(),
                  driver.empty()
                      ? ""
                      : fmt::format("echo {} > /{}/driver/unbind && ", address, device.string()),
                  address));
  return mellanox ? "mlx5_core" : driver;
}

void examine_iommu(Examination& exam, const fs::path& device, const std::string& driver) {
  if (driver == "mlx5_core") return;
  const std::string group = link_name(exam, device / "iommu_group");
  const bool unsafe =
      driver.find("uio") != std::string::npos || exam.exists("dev/vfio/noiommu-" + group) ||
      (group.empty() &&
       exam.read("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", 'N') == 'Y');
  const std::string enable = "enable it in the firmware and boot with `intel_iommu=on iommu=pt`";
  if (unsafe) return exam.warn("IOMMU", "Without an IOMMU, the NIC can access all memory", enable);
  if (group.empty()) {
    return exam.fail("IOMMU", "The IOMMU is off",
                     enable +
                         ", or use the unsafe no-IOMMU mode: `modprobe vfio && echo 1 > "
                         "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode`");
  }

  std::error_code ignored;
  for (const auto& entry :
       fs::directory_iterator(exam.root / device / "iommu_group/devices", ignored)) {
    const std::string other = entry.path().filename();
    const std::string owner = link_name(exam, device.parent_path() / other / "driver");
    if (other == exam.settings.device || owner.empty() || owner == "vfio-pci" ||
        owner == "pcieport" || owner == "pci-stub")
      continue;
    return exam.fail("IOMMU",
                     fmt::format("{} is in the same IOMMU group, and bound to {}", other, owner),
                     fmt::format("if the host does not need it, run `echo {0} > "
                                 "/sys/bus/pci/devices/{0}/driver/unbind`",
                                 other));
  }
  const std::string file = "dev/vfio/" + group;
  if (exam.exists(file) && eaccess((exam.root / file).c_str(), R_OK | W_OK) != 0) {
    return exam.fail("IOMMU", fmt::format("This process may not open /{}", file),
                     fmt::format("run `sudo chown {} /{}`", geteuid(), file));
  }
  exam.pass("IOMMU", fmt::format("The NIC is in IOMMU group {}", group));
}

void examine_huge_pages(Examination& exam, int node) {
  const fs::path per_node = fmt::format("sys/devices/system/node/node{}/hugepages", node);
  const fs::path directory = exam.exists(per_node) ? per_node : "sys/kernel/mm/hugepages";
  const fs::path small = directory / "hugepages-2048kB";
  const unsigned free = 2 * exam.read(small / "free_hugepages", 0U) +
                        1024 * exam.read(directory / "hugepages-1048576kB/free_hugepages", 0U);
  const unsigned needed = dpdk_mebibytes(exam.settings);
  const std::string text = fmt::format(
      "{} MiB of huge pages are free on the NIC's NUMA node, and {} MiB are needed", free, needed);
  if (free >= needed) return exam.pass("huge pages", text);
  exam.fail(
      "huge pages", text,
      fmt::format("run `echo {} > /{}/nr_hugepages`",
                  exam.read(small / "nr_hugepages", 0U) + (needed - free + 1) / 2, small.string()));
}

void examine_placement(Examination& exam, const fs::path& device, int node) {
  if (node < 0 || !exam.exists("sys/devices/system/node/node1")) return;
  const auto is_local = [&](unsigned core) {
    return exam.exists(fmt::format("sys/devices/system/node/node{}/cpu{}", node, core));
  };
  const std::vector<unsigned>& cores = exam.settings.cores;
  if (!cores.empty() && std::ranges::all_of(cores, is_local))
    return exam.pass("NUMA", fmt::format("The workers are on the NIC's NUMA node ({})", node));
  exam.warn("NUMA", fmt::format("Not every worker is pinned to the NIC's NUMA node ({})", node),
            "choose cores among " +
                exam.read<std::string>(device / "local_cpulist", "that node's cores"));
}

}  // namespace

void examine_pci(Examination& exam) {
  const std::string& address = exam.settings.device;
  const fs::path device = "sys/bus/pci/devices/" + address;
  const std::string list = "`lspci -D -d ::0200` lists the NICs";
  if (!exam.exists(device)) return exam.fail("device", "There is no PCI device " + address, list);
  if (!exam.read<std::string>(device / "class", "").starts_with("0x02"))
    return exam.fail("device", address + " is not a network device", list);
  exam.pass("device", address + " is a network device");

  const int node = exam.read(device / "numa_node", -1);
  examine_iommu(exam, device, examine_driver(exam, device));
  examine_huge_pages(exam, node);
  examine_placement(exam, device, node);
}

}  // namespace quicedge::dataplane
