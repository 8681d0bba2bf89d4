#include "app/inspect/frame.h"

#include <netinet/in.h>
#include <pcap/dlt.h>

#include "wire/reader.h"

namespace quicedge::app {
namespace {

using wire::Reader;

// Each of these leaves `in` at the IP header, or says that there is none.
using LinkReader = bool (*)(Reader& in);

// RFC 1661 §2, with or without the framing of RFC 1662 and compression of the protocol field.
bool skip_ppp(Reader& in) {
  if (Reader(in).u16() == 0xff03) in.bytes(2);
  const uint16_t protocol = (Reader(in).u8() & 1) != 0 ? in.u8() : in.u16();
  return protocol == 0x21 || protocol == 0x57;
}

bool skip_pppoe(Reader& in) {
  in.bytes(6);
  return skip_ppp(in);
}

bool follow_ethertype(Reader& in, uint16_t type) {
  while (type == 0x8100 || type == 0x88a8 || type == 0x9100) type = in.u32() & 0xffff;  // VLAN
  if (type == 0x8864) return skip_pppoe(in);
  if (type != 0x8847) return type == 0x0800 || type == 0x86dd;
  while (in.ok() && (in.u32() & 0x100) == 0) continue;  // MPLS, to the bottom of its stack
  return true;
}

template <size_t kBefore, size_t kAfter>
bool skip_around_ethertype(Reader& in) {
  in.bytes(kBefore);
  const uint16_t type = in.u16();
  in.bytes(kAfter);
  return follow_ethertype(in, type);
}

template <size_t kSize>
bool skip_fixed(Reader& in) {
  in.bytes(kSize);
  return true;
}

LinkReader link_reader(int link_type) {
  constexpr int kRawInFiles = 101;
  constexpr int kRawOnOpenBsd = 14;
  switch (link_type) {
    case DLT_EN10MB: return skip_around_ethertype<12, 0>;
    case DLT_LINUX_SLL: return skip_around_ethertype<14, 0>;
    case DLT_LINUX_SLL2: return skip_around_ethertype<0, 18>;
    case DLT_NULL:
    case DLT_LOOP: return skip_fixed<4>;
    case DLT_RAW:
    case kRawInFiles:
    case kRawOnOpenBsd:
    case DLT_IPV4:
    case DLT_IPV6: return skip_fixed<0>;
    case DLT_PPP:
    case DLT_PPP_SERIAL: return skip_ppp;
    case DLT_PPP_ETHER: return skip_pppoe;
    case DLT_PPP_WITH_DIR: return [](Reader& in) { return skip_fixed<1>(in) && skip_ppp(in); };
    default: return nullptr;
  }
}

// These two leave `in` at the UDP header, or say that there is none.
bool read_ipv4(Reader& in, CapturedDatagram& datagram) {
  const size_t header_size = (in.u8() & 0x0f) * 4;
  in.bytes(5);
  const uint16_t fragmentation = in.u16();
  const uint8_t protocol = in.u16() & 0xff;
  in.bytes(2);
  datagram.source.address = wire::IpAddress::from(in.bytes(4));
  datagram.destination.address = wire::IpAddress::from(in.bytes(4));
  datagram.fragment = (fragmentation & 0x2000) != 0;
  if (header_size < 20 || (fragmentation & 0x1fff) != 0) return false;
  in.bytes(header_size - 20);
  return protocol == IPPROTO_UDP;
}

bool read_ipv6(Reader& in, CapturedDatagram& datagram) {
  in.bytes(6);
  uint8_t next = in.u16() >> 8;
  datagram.source.address = wire::IpAddress::from(in.bytes(16));
  datagram.destination.address = wire::IpAddress::from(in.bytes(16));
  while (in.ok() && next != IPPROTO_UDP) {  // RFC 8200 §4
    const uint8_t kind = next;
    next = in.u8();
    const size_t length = in.u8();
    if (kind == IPPROTO_HOPOPTS || kind == IPPROTO_ROUTING || kind == IPPROTO_DSTOPTS) {
      in.bytes(length * 8 + 6);
    } else if (kind == IPPROTO_AH) {
      in.bytes(length * 4 + 6);
    } else if (kind == IPPROTO_FRAGMENT && Reader(in).u16() < 8) {
      datagram.fragment = (in.u16() & 1) != 0;
      in.bytes(4);
    } else {
      return false;
    }
  }
  return true;
}

}  // namespace

bool is_known_link(int link_type) {
  return link_reader(link_type) != nullptr;
}

std::optional<CapturedDatagram> find_datagram(int link_type, wire::Bytes frame) {
  Reader in(frame);
  const LinkReader skip_link = link_reader(link_type);
  if (skip_link == nullptr || !skip_link(in)) return std::nullopt;

  CapturedDatagram datagram;
  const int ip_version = Reader(in).u8() >> 4;
  const bool is_udp =
      ip_version == 4 ? read_ipv4(in, datagram) : ip_version == 6 && read_ipv6(in, datagram);
  datagram.source.port = in.u16();
  datagram.destination.port = in.u16();
  const size_t udp_size = in.u16();
  in.bytes(2);
  if (!is_udp || !in.ok() || udp_size < 8) return std::nullopt;
  datagram.size = udp_size - 8;
  datagram.payload = in.rest().first(std::min(datagram.size, in.rest().size()));
  return datagram;
}

}  // namespace quicedge::app
