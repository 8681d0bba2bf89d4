#pragma once

#include "dataplane/device/device.h"
#include "dataplane/device/interface.h"

namespace quicedge::dataplane {

// A device that the kernel also uses. The host may even own a listener's address: then only
// the listener's UDP port is ours. Its kernel state is released when the process exits.
class SharedDevice : public Device {
 public:
  ~SharedDevice() override;

  unsigned mtu() const override { return interface_.mtu(); }
  bool link_is_up() const override { return interface_.has_carrier(); }
  bool is_gone() const override { return !interface_.exists(); }
  int descriptor(unsigned queue) const override { return queue_sockets_.at(queue); }
  bool answers_for(const wire::IpAddress& address) const override {
    return std::ranges::find(host_addresses_, address) == host_addresses_.end();
  }

 protected:
  explicit SharedDevice(const Settings& settings);

  Interface interface_;
  std::vector<wire::IpAddress> host_addresses_;
  std::vector<int> queue_sockets_;  // the driver's

 private:
  void reserve_port(const wire::Endpoint& listener);
  void join_solicited_node_group(const wire::IpAddress& address);

  std::vector<base::Descriptor> held_;
};

}  // namespace quicedge::dataplane
