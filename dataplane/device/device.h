// What differs between DPDK's drivers, beyond what rte_ethdev.h hides.
#pragma once

#include <functional>
#include <memory>

#include "dataplane/device/error.h"
#include "dataplane/device/features.h"
#include "dataplane/device/inheritance.h"

struct rte_eth_conf;
struct rte_eth_dev_info;
struct rte_mempool;

namespace quicedge::dataplane {

class Device {
 public:
  // Creates the DPDK port, which Port then configures. Throws DeviceError. With an inheritance,
  // another process is serving, and this device receives nothing until set_receiving().
  static std::unique_ptr<Device> open(const Settings& settings, Inheritance* inheritance);
  virtual ~Device() = default;

  uint16_t port() const { return port_; }

  // Chooses offloads and the like, before the port is configured. Throws DeviceError.
  virtual void configure(const rte_eth_dev_info& /*info*/, rte_eth_conf& /*conf*/) {}
  // Called if the port has not started. True if configure() will ask for less the next time.
  virtual bool ask_for_less() { return false; }
  // Called once the queues are set up, for a driver that takes too few receive buffers by itself.
  virtual void fill_receive_queues(rte_mempool* /*buffers*/) {}
  // Called once the port has started.
  virtual void on_start() {}
  virtual void before_stop() {}
  // For a driver that frees memory under its workers: `wait` returns when each has left the driver.
  virtual void set_barrier(const std::function<void()>& /*wait*/) {}

  // For the thread that has opened it, at least once a second. Says whether it needs a reset.
  virtual bool maintain() { return false; }
  // With no worker in the driver. The port must then be configured again. Returns false if it must
  // be closed and opened instead.
  virtual bool reset() { return false; }

  // Once the port has started. Adds what is in force.
  virtual void describe(Features& /*features*/) const {}
  virtual wire::MacAddress mac() const;
  virtual unsigned mtu() const { return kMaxMtu; }
  virtual bool link_is_up() const;
  // Whether it has been deleted or unplugged, so that it will never receive again.
  virtual bool is_gone() const;
  // Readable while the queue has frames, or -1 where only polling will tell.
  virtual int descriptor(unsigned /*queue*/) const { return -1; }
  // Frames dropped because a queue was full, which DPDK's own statistics leave out.
  virtual uint64_t missed_frames() { return 0; }
  // Whether we answer ARP, neighbour discovery and echo for a listener's address, not the host.
  virtual bool answers_for(const wire::IpAddress& /*address*/) const { return true; }

  // For an upgrade. None of these needs privileges.

  // For Inheritance::descriptors.
  virtual std::map<std::string, int> descriptors() const { return {}; }
  // The new process starts to receive before the old one stops, so that no frame falls between.
  virtual void set_receiving(bool /*receiving*/) {}
  // A socket to use in place of the queue while the old process still has that, or -1.
  virtual int interim_socket(unsigned /*queue*/) const { return -1; }
  // Once the old process has closed its device. Throws DeviceError.
  virtual void take_over_queues() {}
  virtual void close_interim_sockets() {}
  // Gives back to the host one of Settings::retiring. `address_too` if no other endpoint has it.
  virtual void release(const wire::Endpoint& /*endpoint*/, bool /*address_too*/) {}

 protected:
  void create_virtual_port(const char* name, const std::string& arguments, const Settings&);

  uint16_t port_ = 0;
};

std::unique_ptr<Device> open_tap(const Settings& settings, Inheritance* inheritance);
std::unique_ptr<Device> open_af_packet(const Settings& settings, Inheritance* inheritance);
std::unique_ptr<Device> open_af_xdp(const Settings& settings, Inheritance* inheritance);
std::unique_ptr<Device> open_memif(const Settings& settings, Inheritance* inheritance);
std::unique_ptr<Device> open_pci(const Settings& settings);

// For a device without a MAC of its own. It is the same after a restart, so that the neighbours'
// caches stay right.
wire::MacAddress derive_mac(const Settings& settings, const Inheritance* inheritance);

// Whether to ignore the drivers' attempts to set an interface's flags, such as "up".
void protect_interface_flags(bool protect);

}  // namespace quicedge::dataplane
