#pragma once

#include <filesystem>
#include <fstream>

#include "dataplane/device/interface.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// The first word of a file.
template <typename T>
T read_word(const std::filesystem::path& file, const T& otherwise) {
  T value{};
  return std::ifstream(file) >> value ? value : otherwise;
}

// Sorted, and empty if there is no such directory.
std::vector<std::string> names_in(const std::filesystem::path& directory);

// What sysfs says of a PCI device. `root` holds the sys and dev directories that are read.
class PciSlot {
 public:
  static constexpr std::string_view kDirectory = "sys/bus/pci/devices";

  explicit PciSlot(const std::string& address, const std::filesystem::path& root = "/")
      : root_(root), path_(root / kDirectory / address) {}

  const std::filesystem::path& path() const { return path_; }
  bool is_nic() const { return read_word<std::string>(path_ / "class", "").starts_with("0x02"); }
  unsigned vendor() const;
  // Empty if it is bound to none.
  std::string driver() const { return link_name("driver"); }
  // The driver through which DPDK reaches it. Some NICs stay with their own.
  std::string_view wanted_driver() const;
  bool uses_uio() const { return driver() == "uio_pci_generic" || driver() == "igb_uio"; }

  std::string iommu_group() const { return link_name("iommu_group"); }
  // Then the NIC is given physical addresses.
  bool bypasses_iommu() const;

  // The NUMA node for DPDK's memory: the NIC's or, if it has none, that with most free huge pages.
  // Negative if the kernel knows of none.
  int memory_node() const;
  bool has_own_node() const { return read_word(path_ / "numa_node", -1) >= 0; }
  std::vector<unsigned> cores_of(int node) const;
  // Relative to the root.
  std::filesystem::path huge_page_directory(int node) const;
  unsigned free_mebibytes(int node) const;

  // Its kernel interface, if it has kept one and the host uses that.
  std::optional<Interface> interface_in_use() const;

 private:
  std::string link_name(std::string_view link) const;

  std::filesystem::path root_;
  std::filesystem::path path_;
};

// The kernel interface whose traffic is divided between the host and us, if there is one.
std::optional<Interface> shared_interface(const Settings& settings);

}  // namespace quicedge::dataplane
