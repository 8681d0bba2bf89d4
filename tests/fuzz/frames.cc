// Bursts of frames through every parser, and each frame on to whatever would take it next.
#include "tests/fuzz/repair.h"

#include <sys/mman.h>

#include "app/inspect/frame.h"
#include "dataplane/frame/discovery.h"
#include "dataplane/frame/icmp.h"
#include "dataplane/frame/link_responder.h"
#include "dataplane/frame/rewrite.h"
#include "dataplane/frame/tunnel.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using namespace dataplane;
using test::Frame;
using test::kOurMac;
using test::kPeerMac;

constexpr size_t kSlots = 8;
constexpr size_t kHeadroom = 128;

const LocalAddresses& local() {
  static const LocalAddresses addresses(
      kOurMac, std::array{Frame{}.to, Frame::v6().to, test::endpoint("192.0.2.10:853"),
                          test::endpoint("192.0.2.11:443"), test::endpoint("[2001:db8::11]:0")});
  return addresses;
}

// A copy that ends where an unreadable page begins: ASan does not see a vector's gathers.
Bytes against_a_wall(Bytes frame, size_t slot) {
  constexpr size_t kPage = 65536;
  static uint8_t* const pages = [] {
    auto* all = static_cast<uint8_t*>(
        mmap(nullptr, 2 * kSlots * kPage, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    for (size_t i = 0; i < kSlots; ++i) {
      REQUIRE(mprotect(all + 2 * i * kPage, kPage, PROT_READ | PROT_WRITE) == 0);
    }
    return all;
  }();
  uint8_t* start = pages + (2 * slot + 1) * kPage - frame.size();
  std::ranges::copy(frame, start);
  return {start, frame.size()};
}

void check_datagram(const Buffer& frame, ParsedFrame parsed, uint8_t choice) {
  REQUIRE(size_t{parsed.payload_offset} + parsed.payload_size <= frame.size());
  Buffer room = Buffer(kHeadroom) + frame;
  Arrival arrival;
  read_arrival(&room[kHeadroom], parsed, arrival);
  const Buffer payload = wire::to_buffer(arrival.payload);
  REQUIRE(arrival.path.remote.address.can_be_a_peer() && arrival.path.remote.port != 0);

  // `inspect` has a reader of its own.
  const auto other = app::find_datagram(1, frame);
  REQUIRE(other && other->source == arrival.path.remote);
  REQUIRE(other->destination == arrival.path.local && wire::equal(other->payload, payload));

  Frame expected = (choice & 8) != 0 ? Frame::v6() : Frame{};
  if ((choice & 16) != 0) expected.vlan = 7;
  const wire::Hop hop{expected.to_mac, expected.vlan};
  const bool sound = repaired(frame, kChecksums) == frame;
  if ((choice & 64) != 0) {
    if ((choice & 32) != 0) expected.to.port = 0;
    const Buffer sent = wire::to_buffer(
        encapsulate_frame(&room[kHeadroom], kPeerMac, {expected.from, expected.to, hop}));
    REQUIRE(!sound || expected.to.address.is_v4() || expected.to.port == 0 ||
            repaired(sent, kChecksums) == sent);
    REQUIRE(wire::as_text(sent).find(wire::as_text(payload)) != std::string_view::npos);
    return;
  }
  if ((choice & 32) != 0) {
    const Bytes sent = redirect_frame(&room[kHeadroom], arrival.payload, kPeerMac, hop);
    REQUIRE(lies_within(sent, room) && parse_frame(local(), sent).kind == parsed.kind);
    REQUIRE(wire::equal(app::find_datagram(1, sent)->payload, payload));
    REQUIRE(!sound || wire::equal(repaired(sent, kChecksums), sent));
    return;
  }
  expected.ecn = static_cast<uint8_t>(arrival.ecn);
  expected.payload = payload;
  const Bytes sent = translate_frame(&room[kHeadroom], arrival.payload, kPeerMac,
                                     {expected.from, expected.to, hop}, arrival.ecn);
  REQUIRE(lies_within(sent, room));
  REQUIRE(wire::equal(sound ? sent : Bytes(repaired(sent, kTransportChecksum)), expected.bytes()));
}

void check_tunnel(Buffer frame, ParsedFrame parsed) {
  const auto packet = read_tunnel(against_a_wall(frame, kSlots - 1), parsed, 6080);
  if (!packet) return;
  const Bytes inner = decapsulate_frame(frame.data(), *packet);
  REQUIRE(lies_within(inner, frame));
  parse_frame(local(), inner);
}

void check_link(const Buffer& frame) {
  static const LinkResponder responder(kOurMac, {Frame{}.to.address, Frame::v6().to.address});
  if (const auto sighting = read_sighting(against_a_wall(frame, 0))) {
    REQUIRE((sighting->mac[0] & 1) == 0);
  }
  const Bytes walled = against_a_wall(frame, 0);
  if (const auto report = read_icmp_error(walled)) {
    REQUIRE(lies_within(report->quoted, walled) && report->max_payload < UINT16_MAX);
    Buffer space(IcmpError::kMaxFrame);
    const auto relayed = read_icmp_error(write_icmp_error(space, kOurMac, {kPeerMac, 1}, *report));
    REQUIRE(relayed && relayed->kind == report->kind && relayed->path == report->path);
  }
  Buffer reply = frame + Buffer(LinkResponder::kGrowth);
  const auto answer = responder.answer(wire::MutableBytes(reply).first(frame.size()));
  if (!std::holds_alternative<size_t>(answer)) return;
  REQUIRE(std::get<size_t>(answer) <= reply.size());
  reply.resize(std::get<size_t>(answer));
  REQUIRE(sender_of(reply.data()) == wire::Hop{kOurMac, sender_of(frame.data()).vlan});
  REQUIRE(repaired(reply, kLengths | kChecksums) == reply);

  // No reply earns another, or two machines could keep each other busy.
  std::swap_ranges(&reply[0], &reply[6], &reply[6]);
  REQUIRE(parse_frame(local(), reply).kind == FrameClass::link);
  const size_t size = reply.size();
  reply.resize(size + LinkResponder::kGrowth);
  REQUIRE(std::holds_alternative<wire::Drop>(responder.answer(std::span(reply).first(size))));
}

void check(Bytes input) {
  static const auto parsers = test::vector_parsers();
  Choices choices(input);
  const size_t count = 1 + choices.byte() % kBurst;
  std::vector<Bytes> frames;
  std::vector<ParsedFrame> expected;
  do {
    const uint8_t choice = choices.byte();
    const Buffer frame = repaired(choices.run(), choice);
    const ParsedFrame parsed = parse_frame(local(), frame);
    if (parsed.kind <= FrameClass::other_port) check_datagram(frame, parsed, choice);
    if (parsed.kind == FrameClass::link) check_link(frame);
    check_tunnel(frame, parsed);
    frames.push_back(against_a_wall(frame, frames.size() + 1));
    if (const auto query = read_mld_query(frames.back())) {
      for (const Buffer& report :
           write_mld_reports(kOurMac, std::array{Frame::v6().to.address}, *query)) {
        REQUIRE(!read_mld_query(report) && sender_of(report.data()).vlan == query->vlan);
      }
    }
    expected.push_back(parsed);
  } while (!choices.empty() && frames.size() + 1 < kSlots);

  const auto compare = [&](BurstParser parser) {
    FrameBurst burst;
    for (size_t i = 0; i < count; ++i) burst.add(frames[i % frames.size()]);
    parser(local(), burst);
    for (size_t i = 0; i < count; ++i) REQUIRE(burst.parsed[i] == expected[i % frames.size()]);
  };
  compare(parse_burst_scalar);
  for (const auto& [name, parser] : parsers) compare(parser);
}

Seeds seeds() {
  Seeds frames = {Frame{}.arp(1), Frame{}.arp(2), Frame{.option_words = 2}.bytes(),
                  Frame{.protocol = 1, .payload = hex("0800000000010002abcd")}.bytes()};
  for (Frame frame : {Frame{}, Frame::v6()}) {
    frames.push_back(frame.bytes());
    Frame sent = frame.reversed();
    sent.payload.resize(1400);
    frames.push_back(test::too_big(sent, 1300).bytes());
    Frame outer = frame;
    outer.to.port = 6080;
    outer.payload = wire::to_buffer(Bytes(frame.bytes()).subspan(kEthernetHeader));
    for (const uint8_t protocol : {kProtocolUdp, kProtocolIpv6}) {
      outer.protocol = protocol;
      frames.push_back(outer.bytes());
    }
    frame.vlan = 5;
    for (const uint32_t version : {1U, 0x6b3343cfU, 7U}) {
      frame.payload = test::long_header(version, 8, 40);
      frames.push_back(frame.bytes());
    }
  }
  Frame icmp = Frame::v6();
  icmp.protocol = 58;
  icmp.hop_limit = 255;
  const Buffer target = wire::to_buffer(icmp.to.address.octets);
  for (const Buffer& message : {hex("8000000000010002abcd"), hex("8700000000000000") + target,
                                hex("8800000060000000") + target + hex("0201020000000001")}) {
    icmp.payload = message;
    frames.push_back(icmp.bytes());
  }
  frames.push_back(write_solicitation(kPeerMac, wire::IpAddress{}, icmp.to.address));
  frames.push_back(test::mld_query({}, "::"));

  Seeds all;
  for (size_t i = 0; i < frames.size(); ++i) {
    all.push_back(Buffer{40, 7} + prefixed(2, frames[i]));
    all.push_back(all.back() + Buffer{62} + prefixed(2, frames[(i + 5) % frames.size()]));
    all.push_back(Buffer{40, 79} + prefixed(2, frames[i]));
  }
  return all;
}

const Target kTarget("frames", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
