#pragma once

#include <variant>

#include "dataplane/frame/icmp.h"
#include "dataplane/frame/mld.h"
#include "wire/drop.h"

namespace quicedge::dataplane {

// Answers ARP requests, neighbour solicitations and echo requests. The reply overwrites the
// request.
class LinkResponder {
 public:
  // An advertisement may be this much longer than its solicitation.
  static constexpr size_t kGrowth = 8;
  // The size of the reply, or why there is none.
  using Answer = std::variant<size_t, wire::Drop>;

  LinkResponder(const wire::MacAddress& mac, std::vector<wire::IpAddress> addresses)
      : mac_(mac), addresses_(std::move(addresses)) {}

  // `frame` must be of FrameClass::link, and be followed by kGrowth bytes of tailroom.
  Answer answer(wire::MutableBytes frame) const;
  std::vector<wire::Buffer> answer(const MldQuery& query) const {
    return write_mld_reports(mac_, addresses_, query);
  }

 private:
  Answer answer_arp(uint8_t* frame, wire::MutableBytes packet) const;
  Answer answer_icmp(uint8_t* frame, const IcmpMessage& request) const;
  Answer answer_echo(uint8_t* frame, const IcmpMessage& request) const;
  Answer answer_solicitation(uint8_t* frame, const IcmpMessage& request) const;
  size_t write_icmp(uint8_t* frame, const wire::Hop& to, const IcmpMessage& reply) const;
  bool owns(const wire::IpAddress& address) const;

  wire::MacAddress mac_;
  std::vector<wire::IpAddress> addresses_;
};

}  // namespace quicedge::dataplane
