#pragma once

#include <string>
#include <vector>

#include "wire/address.h"

namespace quicedge::dataplane {

enum class Driver : uint8_t { tap, af_packet, af_xdp, memif, pci };

constexpr std::string_view name_of(Driver driver) {
  constexpr std::array kNames = {"tap", "af_packet", "af_xdp", "memif", "pci"};
  return kNames[static_cast<size_t>(driver)];
}

// What a worker does when it finds no work.
enum class Idle : uint8_t { sleep, spin };

// Sizes of an IP packet.
inline constexpr unsigned kMinMtu = 1280;
inline constexpr unsigned kMaxMtu = 1500;
inline constexpr unsigned kMaxWorkers = 64;
inline constexpr size_t kMaxListeners = 64;

// A reload changes none of these. An upgrade does.
struct Settings {
  Driver driver = Driver::tap;
  std::string device;  // an interface name, a PCI address, or the path of a memif socket
  unsigned workers = 1;
  std::vector<unsigned> cores;  // empty, or one for each worker to be pinned to
  Idle idle = Idle::sleep;
  std::optional<unsigned> mtu;       // without it, the device's own, up to kMaxMtu
  bool segmentation_offload = true;  // if the NIC has it
  std::vector<wire::Endpoint> listeners;
  std::vector<wire::Endpoint> tcp_ports;  // each has the address of a listener

  // Toward the servers of passthrough pools.
  std::vector<wire::IpAddress> source_addresses;
  std::vector<wire::IpAddress> gateways;  // at most one of each family
  bool reply_via_gateway = false;
  uint16_t gue_port = 6080;                // for sending and receiving
  std::vector<wire::Prefix> ipip_sources;  // at most one of each family

  // After an upgrade: endpoints() of the old process that are no longer configured. They take
  // nothing new, and are released when their connections have ended.
  std::vector<wire::Endpoint> retiring;

  // All that is ours on the link: the listeners, and the source addresses with port zero.
  std::vector<wire::Endpoint> endpoints() const {
    std::vector<wire::Endpoint> all = listeners;
    for (const wire::IpAddress& address : source_addresses) all.push_back({address, 0});
    all.insert(all.end(), retiring.begin(), retiring.end());
    return all;
  }

  bool operator==(const Settings&) const = default;
};

}  // namespace quicedge::dataplane
