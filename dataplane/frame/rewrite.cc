#include "dataplane/frame/rewrite.h"

#include "dataplane/frame/checksum.h"

namespace quicedge::dataplane {
namespace {

constexpr size_t kChecksumOffset = 6;

// The UDP header of a received frame, as its checksum sees it.
struct Received {
  Received(uint8_t* frame, wire::MutableBytes payload)
      : ip(frame + link_header_size(is_tagged(frame))),
        udp(payload.data() - kUdpHeader),
        v4(ip[0] >> 4 == 4),
        pseudo((v4 ? sum_header(ip + 12, 8) : sum_header(ip + 8, 32)) + swap16(kProtocolUdp) +
               load_raw<uint16_t>(udp + 4)) {}

  uint16_t field() const { return load_raw<uint16_t>(udp + kChecksumOffset); }
  // A virtual device leaves only the pseudo-header sum there, expecting checksum offload.
  bool unfinished() const { return field() == fold(pseudo); }

  uint8_t* ip;
  uint8_t* udp;
  bool v4;
  uint64_t pseudo;
};

// For a header whose checksum field holds the sum of the pseudo-header.
void finish_checksum(uint8_t* udp, uint64_t payload_sum) {
  const uint16_t sum = checksum(sum_header(udp, kUdpHeader) + payload_sum);
  store_raw<uint16_t>(udp + kChecksumOffset, sum == 0 ? 0xffff : sum);
}

}  // namespace

wire::MutableBytes redirect_frame(uint8_t* frame, wire::MutableBytes payload,
                                  const wire::MacAddress& source, const wire::Hop& to) {
  const Received old(frame, payload);
  if (old.unfinished()) finish_checksum(old.udp, sum_words(payload));
  uint8_t* start = old.ip - link_header_size(to.vlan.has_value());
  write_ethernet(start, source, to, old.v4 ? kEtherTypeIpv4 : kEtherTypeIpv6);
  return {start, old.ip + (old.v4 ? load16(old.ip + 2) : kIpv6Header + load16(old.ip + 4))};
}

wire::MutableBytes translate_frame(uint8_t* frame, wire::MutableBytes payload,
                                   const wire::MacAddress& source, const wire::Path& to,
                                   wire::Ecn ecn) {
  // The payload's sum is recovered from the old checksum, without reading it (RFC 1624). A wrong
  // checksum stays wrong.
  const Received old(frame, payload);
  const uint64_t payload_sum = old.field() == 0 || old.unfinished()
                                   ? sum_words(payload)
                                   : checksum(old.pseudo + sum_header(old.udp, kUdpHeader));
  const size_t headers = header_size(to);
  const wire::MutableBytes translated(payload.data() - headers, headers + payload.size());
  write_datagram_headers(translated, source, to, ecn, UdpChecksum::device);
  finish_checksum(old.udp, payload_sum);
  return translated;
}

}  // namespace quicedge::dataplane
