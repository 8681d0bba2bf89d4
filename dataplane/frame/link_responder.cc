#include "dataplane/frame/link_responder.h"

#include "dataplane/frame/builder.h"
#include "dataplane/frame/checksum.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::dataplane {
namespace {

using wire::Drop;

constexpr uint8_t kEchoRequest4 = 8;
constexpr uint8_t kEchoReply4 = 0;
constexpr uint8_t kEchoRequest6 = 128;
constexpr uint8_t kEchoReply6 = 129;

}  // namespace

LinkResponder::Answer LinkResponder::answer(wire::MutableBytes frame) const {
  if ((frame[6] & 1) != 0) return Drop::impossible_source;
  const size_t link_header = link_header_size(is_tagged(frame.data()));
  const auto request = read_icmp(frame);
  if (!request) return answer_arp(frame.data(), frame.subspan(link_header));
  if (load16(&frame[link_header - 2]) == kEtherTypeIpv6) {
    if (request->source.is_v4()) return Drop::impossible_source;
    if (request->destination.is_v4()) return Drop::other_address;
  }
  return answer_icmp(frame.data(), *request);
}

// RFC 826.
LinkResponder::Answer LinkResponder::answer_arp(uint8_t* frame, wire::MutableBytes packet) const {
  if (packet.size() < kArpPacket) return Drop::malformed_frame;
  wire::Reader reader(packet);
  if (reader.integer(6) != kArpForIpv4OnEthernet) return Drop::other_protocol;
  const wire::IpAddress target = ipv4_at(&packet[24]);
  if (!owns(target)) return Drop::other_address;
  if (reader.u16() != kArpRequest) return Drop::other_protocol;
  const auto sender = load_raw<std::array<uint8_t, 10>>(&packet[8]);  // its MAC and its IP address

  wire::Writer writer(packet.subspan(6));
  writer.u16(kArpReply);
  writer.bytes(mac_);
  writer.bytes(target.bytes());
  writer.bytes(sender);
  const uint8_t* arp = write_ethernet(frame, mac_, sender_of(frame), kEtherTypeArp);
  return static_cast<size_t>(arp - frame) + kArpPacket;
}

LinkResponder::Answer LinkResponder::answer_icmp(uint8_t* frame, const IcmpMessage& request) const {
  if (request.bytes.size() < kIcmpHeader) return Drop::malformed_frame;
  if (icmp_checksum(request.source, request.destination, request.bytes) != 0)
    return Drop::bad_checksum;
  const bool v4 = request.source.is_v4();
  const uint8_t type = request.bytes[0];
  if (!v4 && type == kNeighbourSolicitation) return answer_solicitation(frame, request);
  if (!owns(request.destination) || load_raw<wire::MacAddress>(frame) != mac_)
    return Drop::other_address;
  if (type != (v4 ? kEchoRequest4 : kEchoRequest6)) return Drop::other_protocol;
  return answer_echo(frame, request);
}

// RFC 792 and RFC 4443 §4.
LinkResponder::Answer LinkResponder::answer_echo(uint8_t* frame, const IcmpMessage& request) const {
  if (!request.source.can_be_a_peer()) return Drop::impossible_source;
  uint8_t* message = frame + (request.bytes.data() - frame);
  message[0] = request.source.is_v4() ? kEchoReply4 : kEchoReply6;
  message[1] = 0;
  return write_icmp(frame, sender_of(frame),
                    {request.destination, request.source, 64, request.bytes});
}

// RFC 4861 §7.1.1 and §7.2.4.
LinkResponder::Answer LinkResponder::answer_solicitation(uint8_t* frame,
                                                         const IcmpMessage& request) const {
  wire::Reader reader(request.bytes.subspan(kIcmpHeader));
  const wire::Bytes target_bytes = reader.bytes(16);
  bool has_link_address = false;
  while (!reader.empty()) {
    has_link_address |= reader.u8() == kSourceLinkAddress;
    reader.bytes(reader.u8() * uint64_t{8} - 2);  // a length of zero wraps round, and fails
  }
  if (!reader.ok() || request.hop_limit != kOnLinkHopLimit || request.bytes[1] != 0)
    return Drop::malformed_frame;

  const wire::IpAddress target = ipv6_at(target_bytes.data());
  const bool to_group = request.destination == solicited_node_group(target);
  if (target.is_v4() || !owns(target) || !(to_group || request.destination == target))
    return Drop::other_address;
  // Duplicate address detection comes from the unspecified address; the reply goes to all nodes.
  const bool is_probe = request.source == wire::IpAddress{};
  if (is_probe && (!to_group || has_link_address)) return Drop::malformed_frame;
  if (!is_probe && !request.source.can_be_a_peer()) return Drop::impossible_source;

  std::array<uint8_t, 32> advertisement{};
  wire::Writer writer(advertisement);
  writer.u8(kNeighbourAdvertisement);
  writer.zeros(3);
  writer.u32(is_probe ? kOverrideFlag : kOverrideFlag | kSolicitedFlag);
  writer.bytes(target.octets);
  writer.u8(kTargetLinkAddress);
  writer.u8(1);
  writer.bytes(mac_);

  wire::Hop to = sender_of(frame);
  if (is_probe) to.mac = multicast_mac(kAllNodes);
  return write_icmp(
      frame, to, {target, is_probe ? kAllNodes : request.source, kOnLinkHopLimit, advertisement});
}

size_t LinkResponder::write_icmp(uint8_t* frame, const wire::Hop& to,
                                 const IcmpMessage& reply) const {
  const bool v4 = reply.source.is_v4();
  const size_t size = reply.bytes.size();
  uint8_t* ip = write_ethernet(frame, mac_, to, v4 ? kEtherTypeIpv4 : kEtherTypeIpv6);
  uint8_t* message = write_ip(ip, {.source = reply.source,
                                   .destination = reply.destination,
                                   .protocol = v4 ? kProtocolIcmp : kProtocolIcmpv6,
                                   .payload_size = size,
                                   .hop_limit = reply.hop_limit});
  std::memmove(message, reply.bytes.data(), size);
  store16(message + 2, 0);
  store_raw(message + 2, icmp_checksum(reply.source, reply.destination, {message, size}));
  return static_cast<size_t>(message - frame) + size;
}

bool LinkResponder::owns(const wire::IpAddress& address) const {
  return std::ranges::find(addresses_, address) != addresses_.end();
}

}  // namespace quicedge::dataplane
