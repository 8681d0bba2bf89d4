#include "tests/unit/negotiation/door.h"

namespace quicedge::testing {
namespace {

using namespace negotiation;
using Proof = AddressProof::Kind;

const AdmissionSettings kAlways{.retry = AdmissionSettings::Retry::always};

TEST(Retry, IsInTheClientsVersionAndItsTokenLetsTheClientIn) {
  for (const Version version : {Version::v1, Version::v2}) {
    Door door({}, kAlways);
    EXPECT_EQ(door.send(Hello{}, {version}).decision, Decision::retry);
    const wire::LongPacket retry = *wire::read_long_packet(door.reply);
    EXPECT_EQ(retry.spec->version, version);
    EXPECT_EQ(retry.type, wire::PacketType::retry);
    EXPECT_EQ(door.ids.owner_of(retry.scid), door.ids.self());

    const Verdict verdict = door.send(Hello{.padding = 1500}, door.after_retry({version}));
    EXPECT_EQ(verdict.flight->proof.kind, Proof::retry);
    EXPECT_EQ(wire::to_buffer(verdict.flight->proof.original_dcid.bytes()), Sender{}.dcid);
  }
}

TEST(Retry, IsDecidedBeforeAnyKeyIsDerivedAndKeepsNoState) {
  Door door({}, kAlways);
  Buffer junk = Sender{}.initial({});
  junk.back() ^= 1;
  EXPECT_EQ(door.send(junk).decision, Decision::retry);
  EXPECT_EQ(door.send(Sender{}.zero_rtt()).decision, Decision::drop);
  EXPECT_EQ(door.listener.flights().size(), 0U);
}

TEST(Token, IsGoodAtAnotherInstanceWithAnotherUptime) {
  Door first({}, kAlways), second({}, kAlways);
  second.now.steady += 500h;
  first.send(Hello{});
  EXPECT_EQ(second.send(Hello{}, first.after_retry()).decision, Decision::accept);
}

TEST(Token, ThatIsStaleOrFromAnotherPortOrVersionGetsInvalidToken) {
  const std::function<void(Door&, Sender&)> changes[] = {
      [](Door& door, Sender&) { door.pass(13s); },
      [](Door& door, Sender&) { door.pass(2h); },
      [](Door& door, Sender&) { ++door.path.remote.port; },
      [](Door&, Sender& sender) { sender.version = Version::v2; },
  };
  for (const auto& change : changes) {
    Door door({}, kAlways);
    door.send(Hello{});
    Sender sender = door.after_retry();
    change(door, sender);
    EXPECT_EQ(door.send(Hello{}, sender).decision, Decision::close);
    EXPECT_EQ(door.close_code(sender), TransportError::invalid_token);
  }
}

TEST(Token, FromSomeOtherServerIsAsNone) {
  Door stranger({}, kAlways, '2');
  stranger.send(Hello{});
  for (const Buffer& token :
       {stranger.after_retry().token, Buffer(1), Buffer(70, 0x80), Buffer(600, 3)}) {
    EXPECT_EQ(Door({}, kAlways).send(Hello{}, {.token = token}).decision, Decision::retry);
    EXPECT_EQ(Door().send(Hello{}, {.token = token}).flight->proof.kind, Proof::none);
  }
}

TEST(Token, OfANewTokenFrameSkipsRetryForItsAddressAndVersionWhileItLasts) {
  Door door({}, kAlways);
  const Buffer token =
      door.admission.make_token(door.path.remote.address, Version::v2, door.now.wall);
  const Sender returning{.version = Version::v2, .token = token};
  door.pass(23h);
  door.path = path_from("192.0.2.1:40000");
  EXPECT_EQ(door.send(Hello{}, returning).flight->proof.kind, Proof::new_token);
  EXPECT_EQ(door.send(Hello{}, {.version = Version::v1, .token = token}).decision, Decision::retry);
  door.path = path_from("192.0.2.2:40000");
  EXPECT_EQ(door.send(Hello{}, returning).decision, Decision::retry);
  door.path = path_from();
  door.pass(2h);
  EXPECT_EQ(door.send(Hello{}, returning).decision, Decision::retry);
}

TEST(AutomaticRetry, TurnsOnFromEachKindOfLoad) {
  for (const Load& load : {Load{.half_open = 512}, Load{.backlog = 64}, Load{.flights = 1024},
                           Load{.flight_bytes = 4 << 20}}) {
    Door door;
    door.admission.observe({99'999, 511, 63, 1023, (4 << 20) - 1}, door.now.steady);
    EXPECT_FALSE(door.admission.demands_proof());
    door.admission.observe(load, door.now.steady);
    EXPECT_EQ(door.send(Hello{}).decision, Decision::retry);
  }
}

TEST(AutomaticRetry, StaysOnWhileRetriesGoUnansweredAndTurnsOffForRealClients) {
  Door door;
  const Buffer initial = Sender{}.flight(Hello{}.bytes()).front();
  const auto step = [&] {
    door.pass(10ms);
    door.admission.observe({}, door.now.steady);
    return door.send(initial).decision;
  };
  door.admission.observe({.backlog = 64}, door.now.steady);
  for (int i = 0; i < 3000; ++i) ASSERT_EQ(step(), Decision::retry);

  int answered = 0;
  for (; answered < 1000 && step() == Decision::retry; ++answered)
    door.send(Hello{}, door.after_retry());
  EXPECT_GT(answered, 300);
  EXPECT_LT(answered, 700);
}

TEST(AutomaticRetry, AlsoAsksAFlightThatHadBegunWithoutIt) {
  Door door;
  const auto datagrams = Sender{}.flight(Hello{.padding = 1500}.bytes());
  door.send(datagrams[0]);
  door.admission.observe({.backlog = 64}, door.now.steady);
  ASSERT_EQ(door.send(datagrams[1]).decision, Decision::retry);
  EXPECT_EQ(door.send(Hello{.padding = 1500}, door.after_retry()).decision, Decision::accept);
}

TEST(Bounds, RefuseConnectionsAndHalfOpenOnesOverTheirLimits) {
  Door door({},
            {.retry = AdmissionSettings::Retry::never, .max_connections = 10, .max_half_open = 2});
  const auto flight = door.send(Hello{}).flight;
  const auto admitted = [&] { return !door.admission.admit(*flight, door.now.steady); };
  EXPECT_TRUE(admitted() && admitted());
  EXPECT_FALSE(admitted());
  door.admission.observe({.connections = 9}, door.now.steady);
  EXPECT_TRUE(admitted());
  EXPECT_FALSE(admitted());
}

TEST(Bounds, LimitTheRateOfEachValidatedPrefixAlone) {
  Door door({}, {.prefix_rate = 5});
  const auto admitted = [&](const char* client, Proof proof) {
    const FirstFlight flight{.path = path_from(client), .proof = {proof}};
    int count = 0;
    for (int i = 0; i < 8; ++i) count += !door.admission.admit(flight, door.now.steady);
    return count;
  };
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::none), 8);
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::retry), 5);
  EXPECT_EQ(admitted("192.0.2.200:1", Proof::new_token), 0);
  // Either may share a slot with it by chance, but not both.
  EXPECT_GE(admitted("192.0.3.1:1", Proof::retry) + admitted("[2001:db8::1]:1", Proof::retry), 5);
  EXPECT_EQ(admitted("[2001:db8:0:ff::1]:1", Proof::retry), 0);
  door.pass(1s);
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::retry), 5);
}

TEST(Bounds, HoldFirstFlightsByCountBytesAndAge) {
  for (const AdmissionSettings& bounds :
       {AdmissionSettings{.max_flights = 20}, {.max_flight_bytes = 100'000}}) {
    Door door({}, bounds);
    const Buffer half = Sender{}.flight(Hello{.padding = 1500}.bytes()).front();
    for (int i = 0; i < 100; ++i, ++door.path.remote.port) door.send(half);
    const size_t held = door.listener.flights().size();
    EXPECT_LE(held, bounds.max_flights);
    EXPECT_LE(door.listener.flights().bytes(), bounds.max_flight_bytes);
    EXPECT_EQ(door.drops[Drop::flight_limit], 100 - held);
    EXPECT_EQ(door.listener.next_deadline(), door.now.steady + 3s);
    door.pass(3s);
    EXPECT_EQ(door.drops[Drop::flight_expired], held);
    EXPECT_EQ(door.listener.flights().bytes(), 0U);
  }
}

TEST(Bounds, EvictUnprovenFlightsBeforeProvenOnes) {
  Door door({}, {.max_flights = 4});
  const Buffer message = Hello{.padding = 1500}.bytes();
  const Buffer token =
      door.admission.make_token(door.path.remote.address, Version::v1, door.now.wall);
  const auto proven = Sender{.token = token}.flight(message);
  door.send(proven[0]);
  for (uint8_t i = 0; i < 50; ++i) door.send(Sender{.scid = {i}}.flight(message)[0]);
  EXPECT_EQ(door.send(proven[1]).decision, Decision::accept);
}

TEST(Bounds, KeepOneAddressFromChainingFlights) {
  Door door;
  for (uint8_t i = 0; i < 50; ++i) door.send(Sender{.dcid = Buffer(8, i)}.zero_rtt());
  EXPECT_EQ(door.listener.flights().size(), FlightTable::kMaxSiblings);
}

TEST(Reflection, PortsOfOtherServicesGetNoReply) {
  Door door({}, kAlways);
  for (const uint16_t port : {0, 53, 123, 1900, 5353, 11211}) {
    door.path.remote.port = port;
    EXPECT_EQ(door.send(Hello{}).reply_size, 0U);
    EXPECT_EQ(door.send(hex("c0aaaaaaaa") + Buffer(1200)).reply_size, 0U);
  }
  EXPECT_EQ(door.drops[Drop::reflection_port], 12U);
}

TEST(StatelessReset, IsAlwaysShorterThanItsTriggerAndEndsInTheToken) {
  crypto::RandomPool random;
  const crypto::ResetToken token{1, 2, 3};
  for (size_t size = 1; size < 200; ++size) {
    Buffer packet(size);
    packet.resize(write_stateless_reset(token, random, packet));
    ASSERT_EQ(packet.empty(), size <= 21);
    if (packet.empty()) continue;
    EXPECT_LT(packet.size(), size);
    EXPECT_GE(packet.size(), std::min<size_t>(size - 1, 43));
    EXPECT_EQ(packet[0] & 0xc0, 0x40);
    EXPECT_TRUE(wire::equal(Bytes(packet).last(16), token));
  }
}

}  // namespace
}  // namespace quicedge::testing
