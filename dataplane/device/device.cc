#include "dataplane/device/device.h"

#include <fmt/format.h>
#include <rte_bus_vdev.h>
#include <rte_ethdev.h>

#include <boost/crc.hpp>

#include "dataplane/device/eal.h"
#include "dataplane/device/error.h"

namespace quicedge::dataplane {

std::unique_ptr<Device> Device::open(const Settings& settings, Inheritance* inheritance) {
  start_eal(settings);
  switch (settings.driver) {
    case Driver::tap: return open_tap(settings, inheritance);
    case Driver::af_packet: return open_af_packet(settings, inheritance);
    case Driver::af_xdp: return open_af_xdp(settings, inheritance);
    case Driver::memif: return open_memif(settings, inheritance);
    case Driver::pci: break;
  }
  return open_pci(settings);
}

void Device::create_virtual_port(const char* name, const std::string& arguments,
                                 const Settings& settings) {
  if (rte_vdev_init(name, arguments.c_str()) != 0 ||
      rte_eth_dev_get_port_by_name(name, &port_) != 0)
    throw_dpdk_error(settings, "open", 0);
}

wire::MacAddress Device::mac() const {
  rte_ether_addr address{};
  rte_eth_macaddr_get(port_, &address);
  return std::to_array(address.addr_bytes);
}

bool Device::is_gone() const {
  return rte_eth_dev_is_removed(port_) != 0;
}

bool Device::link_is_up() const {
  rte_eth_link link{};
  return rte_eth_link_get_nowait(port_, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
}

wire::MacAddress derive_mac(const Settings& settings, const Inheritance* inheritance) {
  if (inheritance != nullptr && inheritance->is_of(settings)) return inheritance->mac;
  // One address only, so that most changes to the listeners leave the MAC alone.
  const std::string seed = settings.device + " " + settings.listeners.at(0).address.to_string();
  boost::crc_32_type crc;
  crc.process_bytes(seed.data(), seed.size());
  const auto byte = [hash = crc.checksum()](int i) { return static_cast<uint8_t>(hash >> 8 * i); };
  return {0x02, 'q', byte(3), byte(2), byte(1), byte(0)};  // unicast, locally administered
}

}  // namespace quicedge::dataplane
