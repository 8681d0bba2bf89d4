// A kernel network interface.
#pragma once

#include <net/if.h>

#include "base/descriptor.h"
#include "dataplane/frame/rss.h"

namespace quicedge::dataplane {

class Interface {
 public:
  static std::optional<Interface> find(const std::string& name);
  // Of all Ethernet interfaces.
  static std::vector<std::string> names();

  const std::string& name() const { return name_; }
  unsigned index() const { return index_; }
  // False once it has been deleted, even if another has taken its name.
  bool exists() const;
  bool is_ethernet() const;
  bool is_up() const;
  bool has_carrier() const;
  unsigned mtu() const;
  std::string kernel_driver() const;

  // Those of its addresses, but for link-local ones.
  std::vector<wire::Prefix> subnets() const;
  bool is_on_link(const wire::IpAddress& address) const {
    return std::ranges::any_of(subnets(), [&](const auto& each) { return each.contains(address); });
  }
  // Of a bond, or of Azure's synthetic NIC.
  bool is_member() const;
  bool strips_vlan_tags() const;

  struct Queues {
    unsigned receiving = 1;
    unsigned pairs = 1;  // those of them that have a transmit queue too
    unsigned max_pairs = 0;
    bool combined = true;  // which is how ethtool sets them, and not by "rx" and "tx"
  };
  Queues queues() const;
  // Nothing if its driver does not say, or its hash is not Toeplitz's.
  std::optional<Rss::Settings> rss() const;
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

// Whether any of the kernel's interfaces has this address.
bool is_assigned(const wire::IpAddress& address);
// Whether the kernel takes packets to this address for its own: also by a `local` route, as Google
// Cloud's agent adds for a load balancer's address.
bool host_owns(const wire::IpAddress& address);

}  // namespace quicedge::dataplane
