#include "dataplane/checkup/checkup.h"

#include <gmock/gmock.h>
#include <linux/ethtool.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <sys/syscall.h>

#include <cstring>
#include <fstream>

#include "tests/unit/dataplane/frames.h"

namespace quicedge::dataplane::test {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

// A machine with one NIC, as sysfs would show it.
class PciCheckup : public ::testing::Test {
 protected:
  PciCheckup() {
    write(nic_ + "/class", "0x020000");
    write(nic_ + "/vendor", "0x8086");
    write(nic_ + "/numa_node", "1");
    write(nic_ + "/local_cpulist", "8-15");
    write("sys/devices/system/node/node1/cpu8/online", "1");
    write(pages_ + "/nr_hugepages", "10");
    write(pages_ + "/free_hugepages", "512");
    link(nic_ + "/driver", "vfio-pci");
    write("sys/kernel/iommu_groups/7/devices/0000:3b:00.0", "");
    link(nic_ + "/iommu_group", root_ / "sys/kernel/iommu_groups/7");
  }
  ~PciCheckup() override { std::filesystem::remove_all(root_); }

  void write(const std::string& path, std::string_view text) {
    std::filesystem::create_directories((root_ / path).parent_path());
    std::ofstream(root_ / path) << text << '\n';
  }
  void link(const std::string& path, const std::filesystem::path& target) {
    write(path + ".parent", "");
    std::filesystem::remove(root_ / path);
    std::filesystem::create_symlink(target, root_ / path);
  }
  // What is wrong, if anything.
  std::string complaint(std::string_view subject) {
    bool passed = false;
    for (const Finding& finding : examine(settings_, {false, for_service_, root_})) {
      if (finding.subject != subject) continue;
      if (!finding.fix.empty()) return finding.sentence();
      passed = true;
    }
    return passed ? "" : "not examined";
  }

  const std::filesystem::path root_ = ::testing::TempDir() + "sysfs-" + std::to_string(getpid());
  const std::string nic_ = "sys/bus/pci/devices/0000:3b:00.0";
  const std::string pages_ = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";
  Settings settings_{.driver = Driver::pci, .device = "0000:3b:00.0", .cores = {8}};
  bool for_service_ = false;
};

TEST_F(PciCheckup, AReadyMachineHasNothingToFix) {
  for (const char* subject : {"device", "driver", "IOMMU", "huge pages", "NUMA"})
    EXPECT_EQ(complaint(subject), "") << subject;
}

TEST_F(PciCheckup, EachFaultComesWithItsFix) {
  write(pages_ + "/free_hugepages", "3");
  EXPECT_THAT(complaint("huge pages"), HasSubstr("`echo 40 > /" + pages_ + "/nr_hugepages`"));
  settings_.cores = {0};
  EXPECT_THAT(complaint("NUMA"), HasSubstr("choose cores among 8-15"));
  write("sys/kernel/iommu_groups/7/devices/0000:3b:00.1", "");
  link("sys/bus/pci/devices/0000:3b:00.1/driver", "ixgbe");
  EXPECT_THAT(complaint("IOMMU"), HasSubstr("0000:3b:00.1/driver/unbind"));
  std::filesystem::remove(root_ / nic_ / "iommu_group");
  EXPECT_THAT(complaint("IOMMU"), HasSubstr("intel_iommu=on"));
  link(nic_ + "/driver", "ixgbe");
  EXPECT_THAT(complaint("driver"), HasSubstr("modprobe uio_pci_generic"));
  link(nic_ + "/iommu_group", root_ / "sys/kernel/iommu_groups/7");
  EXPECT_THAT(complaint("driver"), HasSubstr("echo vfio-pci > /" + nic_ + "/driver_override"));
  write(nic_ + "/class", "0x010802");
  EXPECT_THAT(complaint("device"), HasSubstr("is not a network device"));
}

TEST_F(PciCheckup, AMellanoxNicStaysWithItsKernelDriver) {
  write(nic_ + "/vendor", "0x15b3");
  EXPECT_THAT(complaint("driver"), HasSubstr("modprobe mlx5_core"));
  link(nic_ + "/driver", "mlx5_core");
  EXPECT_EQ(complaint("driver"), "");
}

TEST_F(PciCheckup, AMellanoxNicThatTheHostUsesTakesOnlyListenersOnTheHostsAddresses) {
  write(nic_ + "/vendor", "0x15b3");
  link(nic_ + "/driver", "mlx5_core");
  write(nic_ + "/net/lo/mtu", "1500");  // the one interface that every machine has, with an address
  settings_.listeners = {endpoint("127.0.0.1:443")};
  EXPECT_EQ(complaint("addresses"), "");
  settings_.listeners = listeners();
  EXPECT_THAT(complaint("addresses"), HasSubstr(R"(set driver = "af_xdp" and device = "lo")"));
}

TEST_F(PciCheckup, WithoutAnIommuTheServiceNeedsItsDropIn) {
  write("dev/vfio/noiommu-7", "");
  for_service_ = true;
  EXPECT_THAT(complaint("IOMMU"), HasSubstr("which the systemd service lacks"));
  write("etc/systemd/system/quicedge.service.d/no-iommu.conf",
        "CapabilityBoundingSet=CAP_SYS_RAWIO CAP_SYS_ADMIN");
  EXPECT_THAT(complaint("IOMMU"), Not(HasSubstr("which the systemd service lacks")));
}

TEST_F(PciCheckup, OnAzureTheSyntheticNicMustLeaveTheKernelToo) {
  write(nic_ + "/vendor", "0x1414");
  link(nic_ + "/driver", "mana");
  EXPECT_EQ(complaint("driver"), "");
  link("sys/bus/vmbus/devices/f8615163/driver", "hv_netvsc");
  link(nic_ + "/net/enP1s1/master/device", root_ / "sys/bus/vmbus/devices/f8615163");
  EXPECT_THAT(complaint("driver"), HasSubstr("set-override f8615163 uio_hv_generic"));
}

TEST_F(PciCheckup, AGvnicNeedsHugePagesForItsOwnQueuesToo) {
  write(pages_ + "/free_hugepages", "40");
  EXPECT_EQ(complaint("huge pages"), "");
  write(nic_ + "/vendor", "0x1ae0");
  EXPECT_THAT(complaint("huge pages"), HasSubstr("nr_hugepages"));
}

TEST_F(PciCheckup, InACloudAPublicAddressIsQuestioned) {
  settings_.listeners = listeners();
  EXPECT_EQ(complaint("addresses"), "not examined");
  write("sys/class/dmi/id/sys_vendor", "Amazon EC2");
  EXPECT_THAT(complaint("addresses"), HasSubstr("give the listener the private address"));
  settings_.listeners = {endpoint("172.31.0.5:443"), listeners()[1]};
  EXPECT_EQ(complaint("addresses"), "not examined");
}

TEST_F(PciCheckup, TheSuggestionIsANicThatIsSetAsideAndTheCoresOfItsNode) {
  for (const char* core : {"cpu9", "cpu10"})
    write(std::string("sys/devices/system/node/node1/") + core + "/online", "1");
  const Settings suggested = suggest(root_).settings;
  EXPECT_EQ(suggested.driver, Driver::pci);
  EXPECT_EQ(suggested.device, "0000:3b:00.0");
  EXPECT_THAT(suggested.cores, ::testing::ElementsAre(9, 10));
}

// What a cloud's kernel driver says of its interface. The loopback interface lends its name.
struct KernelNic {
  const char* driver;
  int mtu = 1500;
  ethtool_channels channels;
};
std::optional<KernelNic> kernel_nic;

bool answer_as_kernel_nic(unsigned long command, ifreq& request) {
  if (command == SIOCGIFHWADDR) request.ifr_hwaddr.sa_family = ARPHRD_ETHER;
  if (command == SIOCGIFMTU) request.ifr_mtu = kernel_nic->mtu;
  if (command == SIOCGIFFLAGS) request.ifr_flags = IFF_UP | IFF_RUNNING;
  if (command != SIOCETHTOOL) return true;
  void* data = request.ifr_data;
  const uint32_t query = *static_cast<uint32_t*>(data);
  if (query == ETHTOOL_GCHANNELS) *static_cast<ethtool_channels*>(data) = kernel_nic->channels;
  if (query == ETHTOOL_GDRVINFO)
    std::string_view(kernel_nic->driver).copy(static_cast<ethtool_drvinfo*>(data)->driver, 31);
  return query == ETHTOOL_GCHANNELS || query == ETHTOOL_GDRVINFO;
}

class XdpCheckup : public PciCheckup {
 protected:
  XdpCheckup() { settings_ = {.driver = Driver::af_xdp, .device = "lo", .workers = 4}; }
  ~XdpCheckup() override { kernel_nic.reset(); }
};

// ena_xdp_allowed(), in the kernel's driver.
TEST_F(XdpCheckup, EnaNeedsASmallerMtuAndHalfItsQueuesForNativeMode) {
  kernel_nic = {"ena", 9001, {.max_combined = 4, .combined_count = 4}};
  EXPECT_THAT(complaint("XDP"), HasSubstr("`ip link set lo mtu 3498`"));
  kernel_nic->mtu = 3498;
  EXPECT_THAT(complaint("XDP"), HasSubstr("`ethtool -L lo combined 2` and set workers = 2"));
  kernel_nic->channels.combined_count = 2;
  EXPECT_EQ(complaint("XDP"), "not examined");
}

TEST_F(XdpCheckup, AGvnicCountsItsQueuesByDirection) {
  kernel_nic = {"gve", 1460, {.max_rx = 4, .max_tx = 4, .rx_count = 4, .tx_count = 4}};
  EXPECT_EQ(complaint("queues"), "");
  EXPECT_THAT(complaint("XDP"), HasSubstr("`ethtool -L lo rx 2 tx 2`"));
}

TEST_F(XdpCheckup, AzuresSyntheticNicIsRefused) {
  kernel_nic = {"hv_netvsc", 1500, {.max_combined = 4, .combined_count = 4}};
  EXPECT_THAT(complaint("device"), HasSubstr(R"(set driver = "af_packet")"));
}

}  // namespace
}  // namespace quicedge::dataplane::test

// In place of the C library's.
extern "C" int ioctl(int descriptor, unsigned long command, void* argument) {
  using namespace quicedge::dataplane::test;
  if (!kernel_nic) return static_cast<int>(syscall(SYS_ioctl, descriptor, command, argument));
  return answer_as_kernel_nic(command, *static_cast<ifreq*>(argument)) ? 0 : -1;
}
