#pragma once

#include "balancer/settings.h"
#include "dataplane/settings.h"
#include "passthrough/tunnel.h"

namespace quicedge::passthrough {

// Our addresses on the device's link, and which of them lead to a server. It never changes.
class Link {
 public:
  Link() = default;
  explicit Link(const dataplane::Settings& device);

  const std::vector<wire::Endpoint>& listeners() const { return listeners_; }
  // The configured source addresses, then the listener addresses that stand in for them, and last
  // those that only flows from before an upgrade may use.
  const std::vector<wire::IpAddress>& sources() const { return sources_; }
  // Empty if replies go back to the neighbour that the datagram came from.
  const std::vector<wire::IpAddress>& reply_gateways() const { return reply_gateways_; }

  // The indices of the sources from which we can send to this server.
  std::vector<uint8_t> sources_for(const wire::IpAddress& server, balancer::Forward forward) const;
  wire::IpAddress next_hop(const wire::IpAddress& server, balancer::Forward forward) const;
  // Whether a configured listener has this port, or with port zero, any endpoint has the address.
  bool is_ours(const wire::Endpoint& endpoint) const;
  uint16_t gue_port() const { return gue_port_; }
  // Needs a source for that server.
  Tunnel tunnel_to(const wire::IpAddress& server, balancer::Forward forward) const;
  // Whether only the host's own sockets can reach it. This asks the kernel, so it is not for
  // workers.
  bool is_on_this_host(const wire::IpAddress& server) const;

 private:
  std::vector<wire::Endpoint> listeners_;
  std::vector<wire::Endpoint> configured_;  // without what an upgrade has removed
  std::vector<wire::IpAddress> sources_;
  size_t configured_sources_ = 0;
  size_t usable_sources_ = 0;
  std::vector<wire::IpAddress> gateways_;
  std::vector<wire::IpAddress> reply_gateways_;
  uint16_t gue_port_ = 0;
  std::vector<wire::Prefix> ipip_sources_;
  bool leads_to_host_ = false;
};

}  // namespace quicedge::passthrough
