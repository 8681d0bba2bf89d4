#pragma once

#include <map>
#include <set>
#include <utility>

#include "dataplane/service.h"
#include "passthrough/messages.h"
#include "passthrough/snapshot.h"

namespace quicedge::passthrough {

// One worker's copy of the MAC addresses of servers and gateways. The first worker sends the ARP
// and neighbour discovery requests, ahead of any traffic, and whichever worker receives a reply
// tells the others. A MAC address stays until a different one is seen.
class Neighbours {
 public:
  using Mac = std::optional<wire::MacAddress>;

  Neighbours(const dataplane::WorkerContext& worker)
      : own_mac_(worker.mac), send_frame_(worker.send_frame), channel_(worker.channel) {}

  void configure(const std::vector<PassthroughSnapshot::Neighbour>& wanted);
  // The reference follows later replies, and stays valid until the address is forgotten.
  const Mac& mac_of(const wire::IpAddress& address) { return entries_[address].mac; }
  // Of its next hop. One that needs none always has one, and one out of reach never.
  const Mac& mac_of(const Destination& destination) {
    static constexpr Mac kKnown = wire::MacAddress{}, kUnknown;
    if (destination.reach == Destination::Reach::device) return mac_of(destination.next_hop);
    return destination.reach == Destination::Reach::socket ? kKnown : kUnknown;
  }
  // Forgets those that the configuration no longer wants, except these.
  void forget_all_but(const std::set<wire::IpAddress>& used) {
    std::erase_if(entries_, [&](const auto& each) {
      return !each.second.wanted && !used.contains(each.first);
    });
  }

  // Says whether the frame was a reply to one of our requests.
  bool on_link_frame(wire::Bytes frame, base::Instant now);
  void on_message(const NeighbourMessage& message) {
    learn(entries_[message.address], message.mac);
  }
  void save(std::vector<NeighbourMessage>& out) const {
    for (const auto& [address, entry] : entries_) {
      if (entry.mac) out.push_back({address, *entry.mac});
    }
  }

  // Whether any neighbour was resolved for the first time since the last call.
  bool take_changed() { return std::exchange(changed_, false); }

  void ask(base::Instant now);
  base::Instant next_deadline() const { return next_request_; }

 private:
  struct Entry {
    Mac mac;
    bool wanted = false;
    std::optional<wire::IpAddress> ask_from;
    base::Instant asked, told;
    base::Duration pause{};
  };

  void learn(Entry& entry, const wire::MacAddress& mac);

  const wire::MacAddress own_mac_;
  const std::function<void(wire::Bytes)> send_frame_;
  dataplane::WorkerChannel& channel_;
  std::map<wire::IpAddress, Entry> entries_;
  base::Instant next_request_ = base::kNever;
  bool changed_ = false;
};

}  // namespace quicedge::passthrough
