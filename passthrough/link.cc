#include "passthrough/link.h"

#include <fmt/core.h>

#include "dataplane/device/pci_slot.h"

namespace quicedge::passthrough {
namespace {

std::optional<wire::IpAddress> of_family(const std::vector<wire::IpAddress>& addresses,
                                         const wire::IpAddress& like) {
  const auto found = std::ranges::find(addresses, like.is_v4(), &wire::IpAddress::is_v4);
  return found != addresses.end() ? std::optional(*found) : std::nullopt;
}

}  // namespace

Link::Link(const dataplane::Settings& device)
    : listeners_(device.listeners),
      configured_(device.endpoints()),
      sources_(device.source_addresses),
      configured_sources_(sources_.size()),
      gateways_(device.gateways),
      gue_port_(device.gue_port),
      ipip_sources_(device.ipip_sources),
      leads_to_host_(device.driver == dataplane::Driver::tap ||
                     device.driver == dataplane::Driver::memif) {
  // The kernel would answer NAT ports of its own addresses with ICMP, and use some of them.
  const bool shared = dataplane::shared_interface(device).has_value();
  for (const auto& [address, port] : listeners_) {
    if (of_family(sources_, address) || (shared && dataplane::host_owns(address))) continue;
    sources_.push_back(address);
  }
  usable_sources_ = sources_.size();
  for (const wire::Endpoint& endpoint : device.endpoints()) {
    if (std::ranges::count(sources_, endpoint.address) == 0) sources_.push_back(endpoint.address);
  }
  std::ranges::copy_if(device.retiring, std::back_inserter(listeners_), &wire::Endpoint::port);
  configured_.resize(configured_.size() - device.retiring.size());
  if (device.reply_via_gateway) reply_gateways_ = gateways_;
}

// With direct server return, the server has the listener's address too and cannot reply to it.
std::vector<uint8_t> Link::sources_for(const wire::IpAddress& server,
                                       balancer::Forward forward) const {
  const size_t usable = forward == balancer::Forward::nat ? usable_sources_ : configured_sources_;
  std::vector<uint8_t> sources;
  for (size_t i = 0; i < usable; ++i) {
    if (sources_[i].is_v4() == server.is_v4()) sources.push_back(i);
  }
  return sources;
}

wire::IpAddress Link::next_hop(const wire::IpAddress& server, balancer::Forward forward) const {
  return forward != balancer::Forward::dsr ? of_family(gateways_, server).value_or(server) : server;
}

Tunnel Link::tunnel_to(const wire::IpAddress& server, balancer::Forward forward) const {
  Tunnel tunnel{.source = *of_family(sources_, server), .end = {server}};
  if (forward == balancer::Forward::gue) {
    tunnel.end.port = gue_port_;
    return tunnel;
  }
  for (const auto& [network, bits] : ipip_sources_) {
    if (network.is_v4() != server.is_v4()) continue;
    tunnel.source = network;
    tunnel.source_mask = (1U << std::min<size_t>(8 * network.bytes().size() - bits, 16)) - 1;
  }
  return tunnel;
}

bool Link::is_ours(const wire::Endpoint& endpoint) const {
  return std::ranges::any_of(configured_, [&](const wire::Endpoint& own) {
    return own.address == endpoint.address && (endpoint.port == 0 || own.port == endpoint.port);
  });
}

bool Link::is_on_this_host(const wire::IpAddress& server) const {
  return server.is_loopback() || (!leads_to_host_ && dataplane::host_owns(server));
}

}  // namespace quicedge::passthrough
