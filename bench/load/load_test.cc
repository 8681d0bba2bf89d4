// The generator counts only correct replies. tests/e2e/test_load.py covers responses.
#include <gtest/gtest.h>

#include <set>

#include "bench/load/first_flights.h"
#include "bench/load/flows.h"
#include "negotiation/replies.h"

namespace quicedge::bench {
namespace {

using Kind = FirstFlights::Kind;
using wire::Buffer;
using wire::Version;

constexpr size_t kFrameHeaders = 42;

Route route() {
  return {{}, {}, *Sources::parse("198.18.0.0/24"), *wire::Endpoint::parse("192.0.2.10:443")};
}

// A frame from the receiver of `path` to its sender.
Buffer reply_frame(const wire::Path& path, wire::Bytes payload) {
  Buffer frame(kFrameHeaders + payload.size());
  std::ranges::copy(payload, &frame[kFrameHeaders]);
  route().write_headers(frame, path.local, path.remote);
  return frame;
}

Buffer retry_for(wire::Bytes frame) {
  const wire::Datagram sent = read_datagram(frame).value();
  Buffer reply(200);
  const wire::LongPacket initial = wire::read_long_packet(sent.payload).value();
  wire::Writer out(reply);
  out.u8(initial.spec->first_byte(wire::PacketType::retry));
  out.u32(static_cast<uint32_t>(initial.spec->version));
  out.prefixed8(initial.scid);
  out.prefixed8(wire::as_bytes("new id"));
  out.bytes(wire::as_bytes("token"));
  crypto::append_retry_tag(*initial.spec, initial.dcid, out);
  reply.resize(out.size());
  return reply_frame(sent.path, reply);
}

Buffer negotiation_for(wire::Bytes frame, const wire::VersionList& offered) {
  const wire::Datagram sent = read_datagram(frame).value();
  Buffer reply(200);
  reply.resize(negotiation::write_version_negotiation(wire::read_invariants(sent.payload).value(),
                                                      offered, 0, reply));
  return reply_frame(sent.path, reply);
}

void expect_no_change_to_pass(Flood& flood, const Buffer& right, size_t from, size_t to) {
  for (size_t at = from; at < to; ++at) {
    Buffer changed = right;
    changed[at] ^= 1;
    EXPECT_FALSE(flood.take_answer(changed)) << "byte " << at;
  }
}

constexpr size_t kAddresses = 26, kPortsEnd = 38;

TEST(Generator, CountsARetryPacketOnceAndOnlyForAFlightThatWasSent) {
  FirstFlights flood(Kind::whole, route(), "example.test", 2);
  flood.take(1);
  EXPECT_FALSE(flood.take_answer(retry_for(flood.frame(1))));
  EXPECT_TRUE(flood.take_answer(retry_for(flood.frame(0))));
  EXPECT_FALSE(flood.take_answer(retry_for(flood.frame(0))));
}

TEST(Generator, IgnoresARetryPacketThatIsModifiedMisaddressedOrTruncated) {
  FirstFlights flood(Kind::whole, route(), "example.test", 2);
  flood.take(2);
  const Buffer right = retry_for(flood.frame(0));
  expect_no_change_to_pass(flood, right, kFrameHeaders, right.size());
  expect_no_change_to_pass(flood, right, kAddresses, kPortsEnd);
  for (size_t size = 0; size < right.size(); ++size) {
    EXPECT_FALSE(flood.take_answer(std::span(right).first(size)));
  }
  EXPECT_FALSE(flood.take_answer(negotiation_for(flood.frame(0), {Version::v1})));
  EXPECT_TRUE(flood.take_answer(right));
}

TEST(Generator, CountsVersionNegotiationOnlyWithBothIdsAndAUsableOffer) {
  FirstFlights flood(Kind::unknown_version, route(), "example.test", 2);
  flood.take(2);
  const wire::Bytes sent = flood.frame(0);
  const Version tried = wire::read_invariants(sent.subspan(kFrameHeaders)).value().version;
  const Buffer right = negotiation_for(sent, {Version::v1});
  expect_no_change_to_pass(flood, right, kFrameHeaders + 1,
                           kFrameHeaders + 7 + 2 * FirstFlights::kIdSize);
  EXPECT_FALSE(flood.take_answer(negotiation_for(sent, {})));
  Buffer offers_the_same = negotiation_for(sent, {Version::v1, Version::v2});
  const auto v2 = std::ranges::search(offers_the_same, wire::as_bytes("\x6b\x33\x43\xcf"));
  wire::Writer(v2).u32(static_cast<uint32_t>(tried));
  EXPECT_FALSE(flood.take_answer(offers_the_same));
  EXPECT_TRUE(flood.take_answer(right));
}

TEST(Generator, CountsAForwardedPacketOnlyIfItReachesTheBackendIntact) {
  const wire::Endpoint backend = *wire::Endpoint::parse("198.18.0.254:443");
  Flows flows(route(), backend, 2);
  flows.take(2);
  const wire::Datagram sent = read_datagram(flows.frame(0)).value();
  const wire::Path onward{sent.path.local, backend};
  const Buffer right = reply_frame(onward, sent.payload);
  expect_no_change_to_pass(flows, right, kFrameHeaders, right.size());
  EXPECT_FALSE(flows.take_answer(reply_frame(sent.path, sent.payload)));
  EXPECT_FALSE(flows.take_answer(reply_frame(onward, sent.payload.first(100))));
  EXPECT_TRUE(flows.take_answer(right));
}

TEST(Generator, TakesSourcesOnlyFromTheBenchmarkRange) {
  EXPECT_TRUE(Sources::parse("198.18.0.0/15"));
  EXPECT_TRUE(Sources::parse("198.19.255.255/32"));
  for (const char* prefix :
       {"198.16.0.0/14", "198.20.0.0/24", "192.0.2.0/24", "198.18.0.1/24", "198.18.0.0",
        "198.18.0.0/33", "198.18.0.0/", "2001:db8::/32", "2001:2::/47"}) {
    EXPECT_FALSE(Sources::parse(prefix)) << prefix;
  }
}

TEST(Generator, GivesEachThreadSourcesOfItsOwnWithinThePrefix) {
  for (const char* prefix :
       {"198.18.0.0/24", "2001:2::/48", "2001:2:0:8000::/49", "2001:2::/125"}) {
    const Sources all = *Sources::parse(prefix);
    std::set<wire::Endpoint> seen;
    for (unsigned i = 0; i < 3000; ++i) {
      const wire::Endpoint source = all.share(i % 3, 3).endpoint(i / 3);
      ASSERT_TRUE(all.prefix().contains(source.address) && seen.insert(source).second) << prefix;
      ASSERT_EQ(Sources::share_of(source.port, 3), i % 3);
    }
  }
}

}  // namespace
}  // namespace quicedge::bench
