#pragma once

#include "base/descriptor.h"
#include "dataplane/device/inheritance.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// Sends our frames to the workers' AF_XDP sockets, and all others on to the kernel. It is attached
// by a BPF link, which the kernel removes however the process exits. Throws DeviceError.
class XdpProgram {
 public:
  // If it inherits a link, the old process's program stays on it until replace_inherited().
  XdpProgram(const Settings& settings, unsigned interface_index, Inheritance* inheritance);
  void replace_inherited();
  int link() const { return link_.get(); }

  // Takes UDP to this port, and ICMP "too big" about UDP from it. With port 0, takes everything for
  // the address, ARP and neighbour solicitations included.
  void claim(const wire::Endpoint& endpoint);
  void release(const wire::Endpoint& endpoint);
  // Returns 0, or a negative error number.
  int add_socket(uint32_t queue, int socket);
  // The queue's frames then go on to the kernel.
  void remove_socket(uint32_t queue);
  // Whether it runs in native (driver) mode, rather than the slower generic mode.
  bool is_native() const { return native_; }
  const std::string& why_generic() const { return why_generic_; }

 private:
  base::Descriptor claims_;
  base::Descriptor sockets_;
  base::Descriptor program_;
  base::Descriptor link_;
  bool native_ = true;
  std::string why_generic_ = "an upgrade keeps the mode, and only a restart changes it";
};

// A program that passes every frame, for as long as the result is held. Empty if that failed.
base::Descriptor attach_idle_xdp_program(unsigned interface_index);

// In Inheritance::descriptors.
std::string name_of_xdp_link(unsigned interface_index, bool native);

}  // namespace quicedge::dataplane
