#include <gtest/gtest.h>

#include "dataplane/frame/icmp.h"
#include "dataplane/frame/rewrite.h"
#include "dataplane/frame/tunnel.h"
#include "tests/unit/dataplane/frames.h"

namespace quicedge::dataplane::test {
namespace {

using wire::Buffer;

constexpr uint16_t kGuePort = 6080;

Buffer packet_of(const Frame& frame) {
  return wire::to_buffer(wire::Bytes(frame.bytes()).subspan(frame.vlan ? 18 : 14));
}

Frame around(const Frame& inner, Frame outer, bool gue) {
  outer.from.port = 0xc123;
  outer.to.port = gue ? kGuePort : 0;
  outer.protocol = gue ? 17 : inner.to.address.is_v4() ? 4 : 41;
  outer.ecn = inner.ecn;
  outer.payload = packet_of(inner);
  return outer;
}

Buffer with_headroom(const Frame& frame) {
  Buffer room(kRewriteHeadroom);
  append(room, frame.bytes());
  return room;
}

std::vector<Frame> inner_frames() {
  std::vector<Frame> all = {Frame{}, Frame::v6(), Frame{.vlan = 5, .ecn = 2},
                            Frame{.option_words = 2}};
  all.push_back(too_big(Frame{.payload = Buffer(1400, 0x41)}.reversed(), 1300));
  for (Frame& frame : all) frame.payload.push_back(frame.protocol == 17 ? 0x77 : 0);  // an odd size
  return all;
}

// Empty if it is no tunnel's packet, or is to be dropped.
Buffer unwrapped(Buffer frame) {
  const ParsedFrame parsed = parse_frame({kOurMac, listeners()}, frame);
  const auto packet = read_tunnel(frame, parsed, kGuePort);
  return packet ? wire::to_buffer(decapsulate_frame(frame.data(), *packet)) : Buffer{};
}

TEST(Tunnel, EachFamilyGoesInsideEachAndComesOutAsItWas) {
  for (const Frame& inner : inner_frames()) {
    for (const Frame& ends : {Frame{}, Frame::v6()}) {
      for (const bool gue : {true, false}) {
        const Frame outer = around(inner, ends, gue);
        Buffer expected = outer.bytes();
        if (!ends.to.address.is_v4()) {
          expected[16] = 0xc1;  // the flow label
          expected[17] = 0x23;
        } else if (gue) {
          expected[40] = expected[41] = 0;  // no UDP checksum
        }
        Buffer room = with_headroom(inner);
        const Buffer sent = wire::to_buffer(encapsulate_frame(&room[kRewriteHeadroom], kPeerMac,
                                                              {outer.from, outer.to, {kOurMac}}));
        EXPECT_EQ(wire::to_hex(sent), wire::to_hex(expected));

        Frame untagged = inner;
        untagged.vlan.reset();
        EXPECT_EQ(unwrapped(sent), untagged.bytes());
      }
    }
  }
}

TEST(Tunnel, GueVariant0IsTakenWithoutOptions) {
  Frame outer = around(Frame{}, Frame{}, /*gue=*/true);
  outer.payload.insert(outer.payload.begin(), {0, 4, 0, 0});
  EXPECT_EQ(unwrapped(outer.bytes()), Frame{}.bytes());
  outer.payload[0] = 1;
  EXPECT_FALSE(parse_frame({kOurMac, listeners()}, unwrapped(outer.bytes())).is_quic());
}

TEST(Tunnel, ACongestionMarkMovesInsideOrDropsThePacket) {
  for (Frame inner : {Frame{}, Frame::v6()}) {
    for (inner.ecn = 0; inner.ecn < 4; ++inner.ecn) {
      Frame outer = around(inner, Frame{}, /*gue=*/false);
      Frame marked = inner;
      outer.ecn = marked.ecn = 3;
      EXPECT_EQ(unwrapped(outer.bytes()), inner.ecn == 0 ? Buffer{} : marked.bytes());
    }
  }
}

TEST(Tunnel, AnIpv6HeaderCannotClaimAnIpv4Sender) {
  Frame outer = around(Frame{}, Frame::v6(), /*gue=*/false);
  outer.from.address = Frame{}.from.address;
  EXPECT_EQ(unwrapped(outer.bytes()), Buffer{});
}

TEST(ProxyProtocol, NatPutsTheOldAddressesBeforeThePayload) {
  const std::string signature = "0d0a0d0a000d0a515549540a21";
  const std::array headers = {std::pair(Frame{}, signature + "12000c"
                                                             "c0000201"
                                                             "c000020a"
                                                             "c35001bb"),
                              std::pair(Frame::v6(), signature + "220024"
                                                                 "20010db8000000000000000000000001"
                                                                 "20010db8000000000000000000000010"
                                                                 "c35001bb")};
  for (const auto& [from_client, header] : headers) {
    for (Frame expected : {Frame{}.reversed(), Frame::v6().reversed()}) {
      expected.payload = wire::from_hex(header).value();
      append(expected.payload, from_client.payload);
      Buffer room = with_headroom(from_client);
      const wire::Bytes sent = translate_frame(
          &room[kRewriteHeadroom], std::span(room).last(from_client.payload.size()), kOurMac,
          {expected.from, expected.to, {kPeerMac}}, {}, /*proxy_header=*/true);
      EXPECT_EQ(wire::to_hex(sent), wire::to_hex(expected.bytes()));
    }
  }
}

TEST(IcmpError, WhatIsWrittenReadsBackAndIsSmallerThanItsCause) {
  using Kind = IcmpError::Kind;
  const Buffer payload(1400, 0x41);
  for (const Frame& sent : {Frame{}.reversed(), Frame::v6().reversed()}) {
    for (const Kind kind :
         {Kind::too_big, Kind::port_unreachable, Kind::unreachable, Kind::time_exceeded}) {
      const IcmpError error{kind, sent.to.address, {sent.from, sent.to},
                            1400, payload,         kind == Kind::too_big ? 1300U : 0};
      Buffer space(IcmpError::kMaxFrame);
      const wire::Bytes frame = write_icmp_error(space, kPeerMac, {kOurMac, 7}, error);
      ASSERT_EQ(parse_frame({kOurMac, listeners()}, frame).kind, FrameClass::link);
      const auto read = read_icmp_error(frame);
      ASSERT_TRUE(read);
      EXPECT_EQ(std::tie(read->kind, read->reporter, read->path, read->size, read->max_payload),
                std::tie(error.kind, error.reporter, error.path, error.size, error.max_payload));
      EXPECT_EQ(read->quoted.size(), IcmpError::kMaxQuoted);
    }
  }
}

}  // namespace
}  // namespace quicedge::dataplane::test
