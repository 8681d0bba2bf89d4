#include "dataplane/device/isolation.h"

#include <fmt/core.h>
#include <rte_ethdev.h>
#include <rte_flow.h>

#include <numeric>

#include "dataplane/device/error.h"
#include "dataplane/frame/layout.h"

namespace quicedge::dataplane {
namespace {

[[noreturn]] void refuse(const Settings& settings, const rte_flow_error& error) {
  throw DeviceError(fmt::format(
      "The host uses {}, and DPDK cannot take only quicedge's traffic from it ({}); set "
      "driver = \"af_xdp\" and name its interface.",
      settings.device, error.message != nullptr ? error.message : "no reason given"));
}

// An IP header of which only the destination is set. DPDK's versions differ in that field's type.
template <typename Item>
Item with_destination(wire::Bytes address) {
  Item item{};
  std::memcpy(&item.hdr.dst_addr, address.data(), sizeof item.hdr.dst_addr);
  return item;
}

template <typename Item>
void add_rule(uint16_t port, const Settings& settings, const wire::Endpoint& listener,
              rte_flow_item_type type, const rte_flow_action_rss& rss) {
  const Item address = with_destination<Item>(listener.address.bytes());
  const Item address_mask = with_destination<Item>(wire::Buffer(16, 0xff));
  const rte_flow_item_udp udp{{.dst_port = swap16(listener.port)}};
  const rte_flow_item_udp udp_mask{{.dst_port = UINT16_MAX}};
  const std::array<rte_flow_item, 4> pattern = {{{RTE_FLOW_ITEM_TYPE_ETH},
                                                 {type, &address, nullptr, &address_mask},
                                                 {RTE_FLOW_ITEM_TYPE_UDP, &udp, nullptr, &udp_mask},
                                                 {RTE_FLOW_ITEM_TYPE_END}}};
  const std::array<rte_flow_action, 2> actions = {
      {{RTE_FLOW_ACTION_TYPE_RSS, &rss}, {RTE_FLOW_ACTION_TYPE_END}}};
  const rte_flow_attr attributes{.ingress = 1};
  rte_flow_error error{};
  if (rte_flow_create(port, &attributes, pattern.data(), actions.data(), &error) == nullptr) {
    refuse(settings, error);
  }
}

}  // namespace

void isolate(uint16_t port, const Settings& settings) {
  rte_flow_error error{};
  if (rte_flow_isolate(port, 1, &error) != 0) refuse(settings, error);
}

void receive_listeners(uint16_t port, const Settings& settings) {
  std::vector<uint16_t> queues(settings.workers);
  std::iota(queues.begin(), queues.end(), 0);
  for (const wire::Endpoint& listener : settings.endpoints()) {
    const bool v4 = listener.address.is_v4();
    const rte_flow_action_rss rss{
        .types = v4 ? RTE_ETH_RSS_NONFRAG_IPV4_UDP : RTE_ETH_RSS_NONFRAG_IPV6_UDP,
        .queue_num = settings.workers,
        .queue = queues.data()};
    if (v4) {
      add_rule<rte_flow_item_ipv4>(port, settings, listener, RTE_FLOW_ITEM_TYPE_IPV4, rss);
    } else {
      add_rule<rte_flow_item_ipv6>(port, settings, listener, RTE_FLOW_ITEM_TYPE_IPV6, rss);
    }
  }
}

}  // namespace quicedge::dataplane
