// A kernel network interface.
#pragma once

#include <net/if.h>

#include "base/descriptor.h"
#include "wire/address.h"

namespace quicedge::dataplane {

class Interface {
 public:
  static std::optional<Interface> find(const std::string& name);
  // Of all Ethernet interfaces.
  static std::vector<std::string> names();

  unsigned index() const { return index_; }
  // False once it has been deleted, even if another has taken its name.
  bool exists() const;
  bool is_ethernet() const;
  bool is_up() const;
  bool has_carrier() const;
  unsigned mtu() const;
  std::string kernel_driver() const;

  struct Queues {
    unsigned receiving = 1;
    unsigned combined = 0;  // those of them that transmit too
    unsigned max_combined = 0;
  };
  Queues queues() const;
  // What the kernel dropped on its way out through this interface.
  uint64_t transmit_drops() const;

  bool set_queue_length(int frames) const;

 private:
  Interface(std::string name, unsigned index);
  bool control(unsigned long command, ifreq& request) const;
  bool ethtool(void* command) const;

  std::string name_;
  unsigned index_;
  base::Descriptor socket_;
};

// Whether the kernel has this address, on any interface.
bool host_owns(const wire::IpAddress& address);

}  // namespace quicedge::dataplane
