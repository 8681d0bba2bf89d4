// The burst parser: one frame in each 32-bit lane, so 16 at a time with AVX-512 and 8 with AVX2.
// The frames' headers are transposed, so that a vector holds the same word of every frame, and
// each check of parser.cc becomes a comparison or two for all of them, with no branch. Plain loads
// and shuffles do that faster than gather instructions.
#include <bit>

#include "dataplane/frame/layout.h"
#include "dataplane/frame/parser.h"
#include "dataplane/frame/simd_targets.h"

#undef HWY_TARGET_INCLUDE
#define HWY_TARGET_INCLUDE "dataplane/frame/parser_simd.cc"
#include <hwy/foreach_target.h>
#include <hwy/highway.h>

HWY_BEFORE_NAMESPACE();
namespace quicedge::dataplane::HWY_NAMESPACE {

#if HWY_TARGET == HWY_SCALAR || HWY_TARGET == HWY_EMU128

BurstParser burst_parser() {
  return parse_burst_scalar;
}

#else

namespace hn = hwy::HWY_NAMESPACE;
static_assert(std::endian::native == std::endian::little && sizeof(ParsedFrame) == 4);

// Signed, because AVX2 has only signed comparisons. Values compared for order have at most 17 bits.
using Tag = hn::CappedTag<int32_t, 16>;
using Words = hn::Vec<Tag>;
using Mask = hn::Mask<Tag>;
constexpr Tag d;
constexpr size_t kLanes = hn::MaxLanes(d);
using Rows = std::array<const uint8_t*, kLanes>;

// The loads cover this much from the IP header on: IPv6, UDP, and QUIC up to its DCID length. Any
// QUIC packet with a connection ID is longer. Shorter frames are left to the scalar parser, and
// their lanes read this blank frame.
constexpr size_t kReach = 56;
constexpr std::array<uint8_t, kEthernetHeader + kVlanTag + kReach> kBlank{};

HWY_INLINE Words all(uint32_t value) {
  return hn::Set(d, static_cast<int32_t>(value));
}

HWY_INLINE Words all(FrameClass kind) {
  return all(static_cast<uint32_t>(kind));
}

template <int Bits>
HWY_INLINE Words shift_down(Words words) {
  return hn::BitCast(d, hn::ShiftRight<Bits>(hn::BitCast(hn::RebindToUnsigned<Tag>(), words)));
}

// The byte at this offset of each word.
template <int Place>
HWY_INLINE Words byte(Words words) {
  return shift_down<8 * Place>(words) & all(0xff);
}

// The big-endian 16-bit field at this offset of each word.
template <int Place>
HWY_INLINE Words field16(Words words) {
  constexpr uint32_t kPick = 0x8080'0000 | Place << 8 | (Place + 1);
  alignas(16) static constexpr uint32_t kPicks[] = {kPick, kPick + 0x404, kPick + 0x808,
                                                    kPick + 0xc0c};
  return hn::TableLookupBytesOr0(words,
                                 hn::LoadDup128(d, reinterpret_cast<const int32_t*>(kPicks)));
}

// 16 bytes from every fourth row, one row to each 128-bit block.
template <class D>
HWY_INLINE hn::Vec<D> load_blocks(D tag, const uint8_t* const* rows, ptrdiff_t offset) {
  constexpr size_t kWidth = hn::MaxLanes(D());
  if constexpr (kWidth == 4) {
    return hn::LoadU(tag, reinterpret_cast<const int32_t*>(*rows + offset));
  } else {
    const hn::Half<D> half;
    return hn::Combine(tag, load_blocks(half, rows + kWidth / 2, offset),
                       load_blocks(half, rows, offset));
  }
}

// Four consecutive words of every row.
HWY_INLINE void transpose(const Rows& rows, ptrdiff_t offset, Words* out) {
  const hn::Repartition<int64_t, Tag> pairs;
  const Words a = load_blocks(d, &rows[0], offset);
  const Words b = load_blocks(d, &rows[1], offset);
  const Words c = load_blocks(d, &rows[2], offset);
  const Words e = load_blocks(d, &rows[3], offset);
  const auto ab01 = hn::BitCast(pairs, hn::InterleaveLower(d, a, b));
  const auto ab23 = hn::BitCast(pairs, hn::InterleaveUpper(d, a, b));
  const auto ce01 = hn::BitCast(pairs, hn::InterleaveLower(d, c, e));
  const auto ce23 = hn::BitCast(pairs, hn::InterleaveUpper(d, c, e));
  out[0] = hn::BitCast(d, hn::InterleaveLower(pairs, ab01, ce01));
  out[1] = hn::BitCast(d, hn::InterleaveUpper(pairs, ab01, ce01));
  out[2] = hn::BitCast(d, hn::InterleaveLower(pairs, ab23, ce23));
  out[3] = hn::BitCast(d, hn::InterleaveUpper(pairs, ab23, ce23));
}

struct Headers {
  // An implicit one would not get the target's attributes, which NEON's vectors need.
  HWY_INLINE Headers() {}  // NOLINT(modernize-use-equals-default)

  Words ethernet[4];
  Words network[16];  // from 8 bytes before the IP header, wherever a tag has put that

  HWY_INLINE Words type() const { return shift_down<16>(network[1]); }
  HWY_INLINE Words ip(size_t offset) const { return network[2 + offset / 4]; }
  // The word at this offset from the UDP header.
  HWY_INLINE Words udp(Mask v4, size_t offset) const {
    return hn::IfThenElse(v4, ip(kIpv4Header + offset), ip(kIpv6Header + offset));
  }
};

HWY_INLINE void load_headers(const FrameBurst& burst, size_t first, Headers& headers) {
  Rows frames;
  Rows packets;
#pragma GCC unroll 16
  for (size_t i = 0; i < kLanes; ++i) {
    frames[i] =
        burst.size[first + i] >= kBlank.size() - kVlanTag ? burst.data[first + i] : kBlank.data();
    const size_t link_header = link_header_size(is_tagged(frames[i]));
    packets[i] = frames[i] + link_header;
    if (burst.size[first + i] < link_header + kReach) [[unlikely]]
      packets[i] = kBlank.data() + kEthernetHeader;
  }
  transpose(frames, 0, headers.ethernet);
#pragma GCC unroll 4
  for (ptrdiff_t i = 0; i < 4; ++i) transpose(packets, 16 * i - 8, &headers.network[4 * i]);
}

HWY_INLINE Mask has_bad_ipv4_checksum(const Headers& headers) {
  Words sum = hn::Zero(d);
#pragma GCC unroll 5
  for (size_t offset = 0; offset < kIpv4Header; offset += 4) {
    sum += (headers.ip(offset) & all(0xffff)) + shift_down<16>(headers.ip(offset));
  }
  // A sum this small is a multiple of 0xffff only if one fold makes it 0xffff.
  return (sum & all(0xffff)) + shift_down<16>(sum) != all(0xffff);
}

struct Match {
  Mask address;
  Mask port;
};

HWY_INLINE Match match_listeners(const LocalAddresses& local, const Headers& headers, Mask v4) {
  const Words port = shift_down<16>(headers.udp(v4, 0));
  Match match{hn::FirstN(d, 0), hn::FirstN(d, 0)};
  for (const auto& listener : local.v4) {
    const Mask same = hn::And(v4, headers.ip(16) == all(listener.address[0]));
    match.address = hn::Or(match.address, same);
    match.port = hn::Or(match.port, hn::And(same, port == all(listener.port)));
  }
  for (const auto& [address, listener_port] : local.v6) {
    const Words difference =
        (headers.ip(24) ^ all(address[0])) | (headers.ip(28) ^ all(address[1])) |
        (headers.ip(32) ^ all(address[2])) | (headers.ip(36) ^ all(address[3]));
    const Mask same = hn::AndNot(v4, difference == hn::Zero(d));
    match.address = hn::Or(match.address, same);
    match.port = hn::Or(match.port, hn::And(same, port == all(listener_port)));
  }
  return match;
}

HWY_INLINE Mask either(Mask v4, Mask if_v4, Mask if_v6) {
  return hn::Or(hn::And(v4, if_v4), hn::AndNot(v4, if_v6));
}

HWY_INLINE Mask has_impossible_source(const Headers& headers, Mask v4) {
  const Words first = byte<0>(headers.ip(12));
  const Mask bad4 = hn::Or(hn::Or(first == all(0), first == all(127)), first > all(223));
  const Mask bad6 =
      hn::Or(byte<0>(headers.ip(8)) == all(0xff), (headers.ip(8) | headers.ip(12)) == hn::Zero(d));
  return hn::Or(either(v4, bad4, bad6), (headers.udp(v4, 0) & all(0xffff)) == hn::Zero(d));
}

// A ParsedFrame in each lane, as if every frame were a datagram for a listener.
HWY_INLINE Words classify_quic(const Headers& headers, Mask v4, Words size, Words place) {
  const Words first = headers.udp(v4, kUdpHeader);
  const Words second = headers.udp(v4, kUdpHeader + 4);
  const Words version = shift_down<8>(first) | hn::ShiftLeft<24>(second);
  Words kind = all(FrameClass::unknown_version);
#pragma GCC unroll 4
  for (const wire::VersionSpec& spec : wire::kVersions) {
    const Mask same = version == all(__builtin_bswap32(static_cast<uint32_t>(spec.version)));
    kind = hn::IfThenElse(same, all(FrameClass::long_header), kind);
  }
  const Mask is_long = hn::TestBit(first, all(wire::kLongHeaderBit));
  kind = hn::IfThenElse(is_long, kind, all(FrameClass::short_header));
  const Words least = hn::IfThenElse(is_long, byte<1>(second) + all(7), all(1));
  return hn::IfThenElse(size < least, all(FrameClass::malformed_packet), kind | place);
}

// Returns a bit for each lane that it could not parse: short frames, and IPv4 with options.
HWY_INLINE uint32_t parse_lanes(const LocalAddresses& local, FrameBurst& burst, size_t first) {
  Headers headers;
  load_headers(burst, first, headers);

  const Mask tagged = (headers.ethernet[3] & all(0xffff)) == all(swap16(kEtherTypeVlan));
  const Words link_header =
      hn::IfThenElse(tagged, all(kEthernetHeader + kVlanTag), all(kEthernetHeader));
  const Words room =
      hn::Load(d, reinterpret_cast<const int32_t*>(&burst.size[first])) - link_header;
  const Mask other_mac = ((headers.ethernet[0] ^ all(local.mac)) |
                          ((headers.ethernet[1] & all(0xffff)) ^ all(local.mac >> 32))) != all(0);

  const Mask v4 = headers.type() == all(swap16(kEtherTypeIpv4));
  const Mask v6 = headers.type() == all(swap16(kEtherTypeIpv6));
  const Words ip_header = hn::IfThenElse(v4, all(kIpv4Header), all(kIpv6Header));
  const Words ip_payload =
      hn::IfThenElse(v4, field16<2>(headers.ip(0)) - all(kIpv4Header), field16<0>(headers.ip(4)));
  const Words protocol = hn::IfThenElse(v4, byte<1>(headers.ip(8)), byte<2>(headers.ip(4)));
  const Mask bad_ip = hn::Or(hn::Or(ip_payload<all(0), ip_header + ip_payload> room),
                             hn::And(v6, (headers.ip(0) & all(0xf0)) != all(0x60)));
  const Mask fragment =
      either(v4, (headers.ip(4) & all(uint32_t{swap16(kIpv4FragmentBits)} << 16)) != all(0),
             protocol == all(kProtocolFragment));
  const Mask icmp = protocol == hn::IfThenElse(v4, all(kProtocolIcmp), all(kProtocolIcmpv6));

  const Match ours = match_listeners(local, headers, v4);
  const Words udp_length = field16<0>(headers.udp(v4, 4));
  const Words size = udp_length - all(kUdpHeader);
  const Words place =
      hn::ShiftLeft<8>(link_header + ip_header + all(kUdpHeader)) | hn::ShiftLeft<16>(size);

  // The scalar parser's checks, last to first, so that its first failure is what remains.
  Words result = hn::IfThenElse(ours.port, classify_quic(headers, v4, size, place),
                                all(FrameClass::other_port) | place);
  const auto overrule = [&result](Mask where, FrameClass kind)
                            HWY_ATTR { result = hn::IfThenElse(where, all(kind), result); };
  overrule(has_impossible_source(headers, v4), FrameClass::impossible_source);
  overrule(hn::Or(size<all(0), udp_length> ip_payload), FrameClass::malformed_frame);
  overrule(protocol != all(kProtocolUdp), FrameClass::other_protocol);
  overrule(fragment, FrameClass::fragment);
  overrule(hn::Or(other_mac, hn::Not(ours.address)), FrameClass::other_address);
  overrule(hn::AndNot(fragment, icmp), FrameClass::link);
  overrule(hn::And(v4, has_bad_ipv4_checksum(headers)), FrameClass::bad_checksum);
  overrule(bad_ip, FrameClass::malformed_frame);
  overrule(hn::Not(hn::Or(v4, v6)), FrameClass::other_protocol);
  overrule(headers.type() == all(swap16(kEtherTypeArp)), FrameClass::link);
  overrule(hn::AndNot(hn::TestBit(headers.ethernet[0], all(1)), other_mac),
           FrameClass::other_address);
  std::memcpy(static_cast<void*>(&burst.parsed[first]), &result, sizeof result);

  const Mask unparsed =
      hn::Or(room < all(kReach), hn::And(v4, byte<0>(headers.ip(0)) != all(0x45)));
  std::array<uint8_t, 8> bits{};
  hn::StoreMaskBits(d, unparsed, bits.data());
  return load_raw<uint16_t>(bits.data());
}

void parse_burst(const LocalAddresses& local, FrameBurst& burst) {
  // A vector costs the same however few of its lanes are in use.
  constexpr size_t kFewest = kLanes / 2;
  size_t done = 0;
  uint64_t unparsed = 0;
  for (; done + kFewest <= burst.count; done += kLanes) {
    for (size_t i = burst.count; i < done + kLanes; ++i) burst.size[i] = 0;
    unparsed |= uint64_t{parse_lanes(local, burst, done)} << done;
  }
  if (done < kBurst) unparsed |= ~uint64_t{0} << done;
  if (burst.count < kBurst) unparsed &= (uint64_t{1} << burst.count) - 1;
  for (; unparsed != 0; unparsed &= unparsed - 1) {
    const int i = std::countr_zero(unparsed);
    burst.parsed[i] = parse_frame(local, {burst.data[i], burst.size[i]});
  }
}

BurstParser burst_parser() {
  return parse_burst;
}

#endif

}  // namespace quicedge::dataplane::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#if HWY_ONCE
namespace quicedge::dataplane {

HWY_EXPORT(burst_parser);

BurstParser best_burst_parser() {
  return HWY_DYNAMIC_DISPATCH(burst_parser)();
}

}  // namespace quicedge::dataplane
#endif
