#pragma once

#include "dataplane/device/device.h"
#include "dataplane/device/interface.h"

namespace quicedge::dataplane {

// A device that the kernel also uses. The host may even own a listener's address: then only
// the listener's UDP port is ours. Its kernel state is released when the process exits.
class SharedDevice : public Device {
 public:
  ~SharedDevice() override;

  void describe(Features& features) const override;
  unsigned mtu() const override { return interface_.mtu(); }
  bool link_is_up() const override { return interface_.has_carrier(); }
  bool is_gone() const override { return !interface_.exists(); }
  int descriptor(unsigned queue) const override { return queue_sockets_.at(queue); }
  bool answers_for(const wire::IpAddress& address) const override {
    return std::ranges::find(host_addresses_, address) == host_addresses_.end();
  }

  std::map<std::string, int> descriptors() const override;
  void release(const wire::Endpoint& endpoint, bool address_too) override;

 protected:
  SharedDevice(const Settings& settings, Inheritance* inheritance);

  // Lets a packet socket receive the frames that may be ours, or none.
  void set_filter(int socket, bool receiving) const;

  Interface interface_;
  std::vector<wire::IpAddress> host_addresses_;
  std::vector<int> queue_sockets_;  // the driver's

 private:
  const bool bridges_tcp_;
  base::Descriptor join_solicited_node_group(const wire::IpAddress& address) const;

  std::map<wire::Endpoint, base::Descriptor> ports_;
  std::map<wire::IpAddress, base::Descriptor> groups_;
};

// Binds a socket to a listener whose address is the host's. It discards the datagrams, which the
// kernel would otherwise answer with ICMP. If the result is empty, errno says why.
base::Descriptor reserve_port(const wire::Endpoint& listener, unsigned interface_index);

// Makes one of a socket's buffers as large as a queue, or else as large as the system allows.
void enlarge_buffer(int socket, int forced_option, int option);

}  // namespace quicedge::dataplane
