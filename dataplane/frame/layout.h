// Sizes, constants and field accessors for Ethernet, IP and UDP headers.
#pragma once

#include <cstring>

#include "wire/datagram.h"

namespace quicedge::dataplane {

inline constexpr size_t kEthernetHeader = 14;
inline constexpr size_t kVlanTag = 4;
inline constexpr size_t kIpv4Header = 20;  // without options
inline constexpr size_t kIpv6Header = 40;
inline constexpr size_t kUdpHeader = 8;
inline constexpr size_t kArpPacket = 28;

inline constexpr uint16_t kEtherTypeIpv4 = 0x0800;
inline constexpr uint16_t kEtherTypeArp = 0x0806;
inline constexpr uint16_t kEtherTypeVlan = 0x8100;
inline constexpr uint16_t kEtherTypeIpv6 = 0x86dd;

inline constexpr uint8_t kProtocolIcmp = 1;
inline constexpr uint8_t kProtocolIpv4 = 4;
inline constexpr uint8_t kProtocolTcp = 6;
inline constexpr uint8_t kProtocolUdp = 17;
inline constexpr uint8_t kProtocolIpv6 = 41;
inline constexpr uint8_t kProtocolFragment = 44;
inline constexpr uint8_t kProtocolIcmpv6 = 58;

inline constexpr uint16_t kIpv4DontFragment = 0x4000;
inline constexpr uint16_t kIpv4FragmentBits = 0x3fff;  // More Fragments, and the offset

inline constexpr uint64_t kArpForIpv4OnEthernet = 0x0001'0800'06'04;
inline constexpr uint16_t kArpRequest = 1;
inline constexpr uint16_t kArpReply = 2;
inline constexpr uint8_t kNeighbourSolicitation = 135;
inline constexpr uint8_t kNeighbourAdvertisement = 136;
inline constexpr uint8_t kOnLinkHopLimit = 255;
inline constexpr uint8_t kSourceLinkAddress = 1;
inline constexpr uint8_t kTargetLinkAddress = 2;
inline constexpr uint32_t kSolicitedFlag = 1U << 30;
inline constexpr uint32_t kOverrideFlag = 1U << 29;
inline constexpr wire::IpAddress kAllNodes{{0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1}};

// Loads without byte swapping, for comparisons and checksums.
template <typename T>
T load_raw(const uint8_t* at) {
  T value;
  std::memcpy(&value, at, sizeof value);
  return value;
}

template <typename T>
void store_raw(uint8_t* at, const T& value) {
  std::memcpy(at, &value, sizeof value);
}

// Converts a 16-bit field between network and host byte order.
constexpr uint16_t swap16(uint16_t value) {
  return __builtin_bswap16(value);
}

inline uint16_t load16(const uint8_t* at) {
  return swap16(load_raw<uint16_t>(at));
}

inline void store16(uint8_t* at, size_t value) {
  store_raw(at, swap16(static_cast<uint16_t>(value)));
}

// The functions below require a frame whose lengths the parser has checked.

inline bool is_tagged(const uint8_t* frame) {
  return load16(frame + 12) == kEtherTypeVlan;
}

inline size_t link_header_size(bool tagged) {
  return kEthernetHeader + (tagged ? kVlanTag : 0);
}

inline size_t ipv4_header_size(const uint8_t* ip) {
  return (ip[0] & 0x0fU) * 4;
}

inline bool is_ipv4(const uint8_t* ip) {
  return ip[0] >> 4 == 4;
}

inline size_t packet_size(const uint8_t* ip) {
  return is_ipv4(ip) ? load16(ip + 2) : kIpv6Header + load16(ip + 4);
}

inline wire::Ecn ecn_of(const uint8_t* ip) {
  return static_cast<wire::Ecn>((is_ipv4(ip) ? ip[1] : ip[1] >> 4) & 3);
}

inline wire::Hop sender_of(const uint8_t* frame) {
  wire::Hop hop{.mac = load_raw<wire::MacAddress>(frame + 6)};
  if (is_tagged(frame)) hop.vlan = load16(frame + kEthernetHeader);
  return hop;
}

inline wire::IpAddress ipv4_at(const uint8_t* at) {
  return wire::IpAddress::from({at, 4});
}

inline wire::IpAddress ipv6_at(const uint8_t* at) {
  return {load_raw<std::array<uint8_t, 16>>(at)};
}

inline wire::IpAddress source_of(const uint8_t* ip) {
  return is_ipv4(ip) ? ipv4_at(ip + 12) : ipv6_at(ip + 8);
}

inline wire::IpAddress destination_of(const uint8_t* ip) {
  return is_ipv4(ip) ? ipv4_at(ip + 16) : ipv6_at(ip + 24);
}

// RFC 4291 §2.7.1.
inline wire::IpAddress solicited_node_group(const wire::IpAddress& target) {
  const auto& low = target.octets;
  return {{0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, low[13], low[14], low[15]}};
}

// RFC 2464 §7.
inline wire::MacAddress multicast_mac(const wire::IpAddress& group) {
  return {0x33, 0x33, group.octets[12], group.octets[13], group.octets[14], group.octets[15]};
}

}  // namespace quicedge::dataplane
