// The checks for a NIC that DPDK drives itself.
#include <linux/capability.h>
#include <unistd.h>

#include <sstream>

#include "dataplane/checkup/examination.h"
#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

namespace fs = std::filesystem;

constexpr unsigned kGoogle = 0x1ae0;
// A gVNIC copies through pages of its own: 6 MiB for each of up to 16 pairs of queues.
constexpr unsigned kGvnicMebibytes = 96;

std::string command_to_bind(const Examination& exam, const PciSlot& slot, std::string_view driver) {
  const std::string& address = exam.settings.device;
  const std::string device = fmt::format("/{}/{}", PciSlot::kDirectory, address);
  return fmt::format(
      "`modprobe {0} && echo {0} > {1}/driver_override && {2}echo {3} > "
      "/sys/bus/pci/drivers_probe`",
      driver, device,
      slot.driver().empty() ? "" : fmt::format("echo {} > {}/driver/unbind && ", address, device),
      address);
}

void examine_driver(Examination& exam, const PciSlot& slot) {
  const std::string& address = exam.settings.device;
  const std::string driver = slot.driver();
  const std::string_view wanted = slot.wanted_driver();
  if (driver == wanted || (wanted == "vfio-pci" && slot.uses_uio())) {
    return exam.pass("driver", fmt::format("{} is bound to {}", address, driver));
  }
  // Without an IOMMU, vfio-pci would refuse it.
  const bool lacks_iommu =
      wanted == "vfio-pci" && slot.iommu_group().empty() && !slot.bypasses_iommu();
  exam.fail("driver",
            fmt::format("{} is bound to {}", address, driver.empty() ? "no driver" : driver),
            fmt::format("{}run {}", driver.empty() ? "" : "if the host does not need it, ",
                        command_to_bind(exam, slot, lacks_iommu ? "uio_pci_generic" : wanted)));
}

// On Azure, ARP and the first packets of a flow come through a synthetic NIC that stands before the
// virtual function. Returns false if the kernel still has that.
bool examine_synthetic_nic(Examination& exam, const PciSlot& slot) {
  for (const std::string& name : names_in(slot.path() / "net")) {
    std::error_code ignored;
    const fs::path synthetic = slot.path() / "net" / name / "master/device";
    if (fs::read_symlink(synthetic / "driver", ignored).filename() != "hv_netvsc") continue;
    const std::string id = fs::read_symlink(synthetic, ignored).filename();
    exam.fail("driver", fmt::format("The kernel has the synthetic NIC that stands before {}", name),
              fmt::format("if the host does not need it, run `modprobe uio_hv_generic && driverctl "
                          "-b vmbus set-override {} uio_hv_generic`",
                          id));
    return false;
  }
  return true;
}

bool service_is_granted(const Examination& exam, std::string_view capability) {
  const fs::path drop_ins = exam.root / "etc/systemd/system/quicedge.service.d";
  return std::ranges::any_of(names_in(drop_ins), [&](const std::string& name) {
    std::ostringstream text;
    text << std::ifstream(drop_ins / name).rdbuf();
    return text.str().find(capability) != std::string::npos;
  });
}

// The kernel lets only these open such a device, and learn the physical addresses of pages.
void examine_without_iommu(Examination& exam) {
  constexpr std::string_view kNeed =
      "Without an IOMMU, the pci driver needs CAP_SYS_RAWIO, CAP_SYS_ADMIN and CAP_DAC_OVERRIDE";
  if (exam.for_service && !service_is_granted(exam, "CAP_SYS_RAWIO")) {
    return exam.fail("IOMMU", fmt::format("{}, which the systemd service lacks", kNeed),
                     "run `install -D -t /etc/systemd/system/quicedge.service.d "
                     "/usr/share/quicedge/no-iommu.conf && systemctl daemon-reload`");
  }
  if (!has_capability(CAP_SYS_RAWIO) || !has_capability(CAP_SYS_ADMIN) ||
      !has_capability(CAP_DAC_OVERRIDE)) {
    return exam.fail("IOMMU", fmt::format("{}, which this process lacks", kNeed),
                     "run it with `sudo`, or add /usr/share/quicedge/no-iommu.conf to its service");
  }
  exam.warn("IOMMU", "Without an IOMMU, the NIC can access all memory",
            "if the machine has one, enable it and boot with `intel_iommu=on iommu=pt`");
}

void examine_group(Examination& exam, const PciSlot& slot) {
  const std::string group = slot.iommu_group();
  if (group.empty()) {
    return exam.fail("IOMMU", "The IOMMU is off",
                     "enable it in the firmware and boot with `intel_iommu=on iommu=pt`, or do "
                     "without: bind the "
                     "NIC to uio_pci_generic or, in a kernel that has the mode, to vfio-pci after "
                     "`modprobe vfio && echo 1 > "
                     "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode`");
  }
  for (const std::string& other : names_in(slot.path() / "iommu_group/devices")) {
    const std::string owner = PciSlot(other, exam.root).driver();
    if (other == exam.settings.device || owner.empty() || owner == "vfio-pci" ||
        owner == "pcieport" || owner == "pci-stub")
      continue;
    return exam.fail("IOMMU",
                     fmt::format("{} is in the same IOMMU group, and bound to {}", other, owner),
                     fmt::format("if the host does not need it, run `echo {0} > "
                                 "/sys/bus/pci/devices/{0}/driver/unbind`",
                                 other));
  }
  exam.pass("IOMMU", fmt::format("The NIC is in IOMMU group {}", group));
}

void examine_iommu(Examination& exam, const PciSlot& slot) {
  if (slot.wanted_driver() != "vfio-pci") return;
  if (slot.bypasses_iommu()) return examine_without_iommu(exam);
  const std::string file = "dev/vfio/" + slot.iommu_group();
  if (!slot.iommu_group().empty() && exam.exists(file) &&
      eaccess((exam.root / file).c_str(), R_OK | W_OK) != 0) {
    return exam.fail("IOMMU", fmt::format("This process may not open /{}", file),
                     fmt::format("run `sudo chown {} /{}`", geteuid(), file));
  }
  examine_group(exam, slot);
}

void examine_huge_pages(Examination& exam, const PciSlot& slot) {
  const int node = slot.memory_node();
  const fs::path small = slot.huge_page_directory(node) / "hugepages-2048kB";
  const unsigned free = slot.free_mebibytes(node);
  const unsigned needed =
      dpdk_mebibytes(exam.settings) + (slot.vendor() == kGoogle ? kGvnicMebibytes : 0);
  const std::string text = fmt::format(
      "{} MiB of huge pages are free on the NIC's NUMA node, and {} MiB are needed", free, needed);
  if (free >= needed) return exam.pass("huge pages", text);
  exam.fail(
      "huge pages", text,
      fmt::format("run `echo {} > /{}/nr_hugepages`",
                  exam.read(small / "nr_hugepages", 0U) + (needed - free + 1) / 2, small.string()));
}

void examine_placement(Examination& exam, const PciSlot& slot) {
  if (!slot.has_own_node() || !exam.exists("sys/devices/system/node/node1")) return;
  const int node = slot.memory_node();
  const std::vector<unsigned> local = slot.cores_of(node);
  const auto is_local = [&](unsigned core) { return std::ranges::binary_search(local, core); };
  const std::vector<unsigned>& cores = exam.settings.cores;
  if (!cores.empty() && std::ranges::all_of(cores, is_local))
    return exam.pass("NUMA", fmt::format("The workers are on the NIC's NUMA node ({})", node));
  exam.warn("NUMA", fmt::format("Not every worker is pinned to the NIC's NUMA node ({})", node),
            "choose cores among " +
                read_word<std::string>(slot.path() / "local_cpulist", "that node's cores"));
}

void examine_addresses(Examination& exam, const PciSlot& slot) {
  if (!examine_synthetic_nic(exam, slot)) return;
  if (const auto interface = slot.interface_in_use())
    return examine_shared_addresses(exam, *interface);
  for (const wire::Endpoint& listener : exam.settings.listeners) {
    examine_public_address(exam, listener.address);
  }
}

}  // namespace

void examine_pci(Examination& exam) {
  const std::string& address = exam.settings.device;
  const PciSlot slot(address, exam.root);
  const std::string list = "`lspci -D -d ::0200` lists the NICs";
  if (!exam.exists(slot.path()))
    return exam.fail("device", "There is no PCI device " + address, list);
  if (!slot.is_nic()) return exam.fail("device", address + " is not a network device", list);
  exam.pass("device", address + " is a network device");

  examine_driver(exam, slot);
  examine_iommu(exam, slot);
  examine_huge_pages(exam, slot);
  examine_placement(exam, slot);
  // A NIC that is to be rebound will no longer be the host's.
  if (slot.wanted_driver() != "vfio-pci" || !slot.interface_in_use()) examine_addresses(exam, slot);
}

}  // namespace quicedge::dataplane
