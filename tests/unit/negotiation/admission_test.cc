#include "tests/unit/negotiation/edge.h"

namespace quicedge::testing {
namespace {

using namespace negotiation;
using Proof = AddressProof::Kind;

const AdmissionSettings kAlways{.retry = AdmissionSettings::Retry::always};

TEST(Retry, IsInTheClientsVersionAndItsTokenLetsTheClientIn) {
  for (const Version version : {Version::v1, Version::v2}) {
    Edge edge({}, kAlways);
    EXPECT_EQ(edge.send(Hello{}, {version}).decision, Decision::retry);
    const wire::LongPacket retry = *wire::read_long_packet(edge.reply);
    EXPECT_EQ(retry.spec->version, version);
    EXPECT_EQ(retry.type, wire::PacketType::retry);
    EXPECT_EQ(edge.ids.owner_of(retry.scid), edge.ids.self());

    const Verdict verdict = edge.send(Hello{.padding = 1500}, edge.after_retry({version}));
    EXPECT_EQ(verdict.flight->proof.kind, Proof::retry);
    EXPECT_EQ(wire::to_buffer(verdict.flight->proof.original_dcid.bytes()), Sender{}.dcid);
  }
}

TEST(Retry, IsDecidedBeforeAnyKeyIsDerivedAndKeepsNoState) {
  Edge edge({}, kAlways);
  Buffer junk = Sender{}.initial({});
  junk.back() ^= 1;
  EXPECT_EQ(edge.send(junk).decision, Decision::retry);
  EXPECT_EQ(edge.send(Sender{}.zero_rtt()).decision, Decision::drop);
  EXPECT_EQ(edge.listener.flights().size(), 0U);
}

TEST(Retry, NeedsOnlyTheHeaderUnlessTheFlightMayHaveToBeRead) {
  Edge edge;
  const auto datagrams = Sender{}.flight(Hello{.padding = 1500}.bytes());
  const auto needs_all = [&](const Buffer& datagram) {
    return edge.listener.bytes_needed(datagram) == datagram.size();
  };
  EXPECT_TRUE(needs_all(datagrams[0]));
  edge.send(datagrams[0]);
  edge.admission.configure(kAlways, edge.secrets);
  EXPECT_TRUE(needs_all(datagrams[1]));

  edge.pass(1h);
  Buffer header = datagrams[0];
  header.resize(edge.listener.bytes_needed(header));
  EXPECT_LT(header.size(), 64U);
  header.resize(datagrams[0].size());
  ASSERT_EQ(edge.send(header).decision, Decision::retry);
  const Sender proven = edge.after_retry();
  EXPECT_TRUE(needs_all(Sender(proven).initial({})));
  EXPECT_EQ(edge.send(Hello{}, proven).decision, Decision::accept);

  edge.listener.set_router([](const ClientHello&) { return FlightRoute{}; }, false);
  EXPECT_TRUE(needs_all(datagrams[0]));
}

TEST(EncryptedHellos, CostABoundedNumberOfDecryptionsWithATokenOrWithout) {
  const auto key = crypto::EchKey::from_pem(crypto::EchKey::generate_pem("cover.test"));
  const auto with_id = [](uint8_t id) {
    return Hello{.more_extensions =
                     extension(0xfe0d, hex("0000010001") + Buffer{id} + hex("0000000100"))};
  };
  const uint8_t id = key.config_list()[6];
  Edge edge({}, {.prefix_rate = 1});
  edge.listener.set_ech_keys(std::make_shared<crypto::EchKeys>(std::span(&key, 1)));
  int accepted = 0;
  while (accepted < 3000 && edge.send(with_id(id)).decision == Decision::accept) ++accepted;
  EXPECT_EQ(accepted, 2000);
  const Sender proven = edge.after_retry();
  EXPECT_EQ(edge.send(with_id(id + 1)).decision, Decision::accept);

  const Verdict first = edge.send(with_id(id), proven);
  EXPECT_EQ(first.flight->hello.ech, Ech::unknown_key);
  EXPECT_EQ(edge.admission.admit(*first.flight, edge.now.steady), std::nullopt);
  EXPECT_EQ(edge.send(with_id(id), proven).error, TransportError::connection_refused);
}

TEST(Token, IsValidOnAnotherInstanceWithADifferentUptime) {
  Edge first({}, kAlways), second({}, kAlways);
  second.now.steady += 500h;
  first.send(Hello{});
  EXPECT_EQ(second.send(Hello{}, first.after_retry()).decision, Decision::accept);
}

TEST(Token, ThatIsStaleOrFromAnotherPortOrVersionGetsInvalidToken) {
  const std::function<void(Edge&, Sender&)> changes[] = {
      [](Edge& edge, Sender&) { edge.pass(13s); },
      [](Edge& edge, Sender&) { edge.pass(2h); },
      [](Edge& edge, Sender&) { ++edge.path.remote.port; },
      [](Edge&, Sender& sender) { sender.version = Version::v2; },
  };
  for (const auto& change : changes) {
    Edge edge({}, kAlways);
    edge.send(Hello{});
    Sender sender = edge.after_retry();
    change(edge, sender);
    EXPECT_EQ(edge.send(Hello{}, sender).decision, Decision::close);
    EXPECT_EQ(edge.close_code(sender), TransportError::invalid_token);
  }
}

TEST(Token, FromAnotherServerIsTreatedAsNoToken) {
  Edge stranger({}, kAlways, '2');
  stranger.send(Hello{});
  for (const Buffer& token :
       {stranger.after_retry().token, Buffer(1), Buffer(70, 0x80), Buffer(600, 3)}) {
    EXPECT_EQ(Edge({}, kAlways).send(Hello{}, {.token = token}).decision, Decision::retry);
    EXPECT_EQ(Edge().send(Hello{}, {.token = token}).flight->proof.kind, Proof::none);
  }
}

TEST(Token, FromANewTokenFrameSkipsRetryForItsAddressAndVersionUntilItExpires) {
  Edge edge({}, kAlways);
  const Buffer token =
      edge.admission.make_token(edge.path.remote.address, Version::v2, edge.now.wall);
  const Sender returning{.version = Version::v2, .token = token};
  edge.pass(23h);
  edge.path = path_from("192.0.2.1:40000");
  EXPECT_EQ(edge.send(Hello{}, returning).flight->proof.kind, Proof::new_token);
  EXPECT_EQ(edge.send(Hello{}, {.version = Version::v1, .token = token}).decision, Decision::retry);
  edge.path = path_from("192.0.2.2:40000");
  EXPECT_EQ(edge.send(Hello{}, returning).decision, Decision::retry);
  edge.path = path_from();
  edge.pass(2h);
  EXPECT_EQ(edge.send(Hello{}, returning).decision, Decision::retry);
}

TEST(AutomaticRetry, TurnsOnFromEachKindOfLoad) {
  for (const Load& load : {Load{.half_open = 512}, Load{.backlog = 64}, Load{.flights = 1024},
                           Load{.flight_bytes = 4 << 20}}) {
    Edge edge;
    edge.admission.observe({99'999, 511, 63, 1023, (4 << 20) - 1}, edge.now.steady);
    EXPECT_FALSE(edge.admission.demands_proof());
    edge.admission.observe(load, edge.now.steady);
    EXPECT_EQ(edge.send(Hello{}).decision, Decision::retry);
  }
}

TEST(AutomaticRetry, StaysOnWhileRetryPacketsGoUnansweredAndTurnsOffForRealClients) {
  Edge edge;
  const Buffer initial = Sender{}.flight(Hello{}.bytes()).front();
  const auto step = [&] {
    edge.pass(10ms);
    edge.admission.observe({}, edge.now.steady);
    return edge.send(initial).decision;
  };
  edge.admission.observe({.backlog = 64}, edge.now.steady);
  for (int i = 0; i < 3000; ++i) ASSERT_EQ(step(), Decision::retry);

  int answered = 0;
  for (; answered < 1000 && step() == Decision::retry; ++answered)
    edge.send(Hello{}, edge.after_retry());
  EXPECT_GT(answered, 300);
  EXPECT_LT(answered, 700);
}

TEST(AutomaticRetry, AlsoAppliesToAFlightThatBeganBeforeItTurnedOn) {
  Edge edge;
  const auto datagrams = Sender{}.flight(Hello{.padding = 1500}.bytes());
  edge.send(datagrams[0]);
  edge.admission.observe({.backlog = 64}, edge.now.steady);
  ASSERT_EQ(edge.send(datagrams[1]).decision, Decision::retry);
  EXPECT_EQ(edge.send(Hello{.padding = 1500}, edge.after_retry()).decision, Decision::accept);
}

TEST(Bounds, RefuseConnectionsAndHalfOpenOnesOverTheirLimits) {
  Edge edge({},
            {.retry = AdmissionSettings::Retry::never, .max_connections = 10, .max_half_open = 2});
  const auto flight = edge.send(Hello{}).flight;
  const auto admitted = [&] { return !edge.admission.admit(*flight, edge.now.steady); };
  EXPECT_TRUE(admitted() && admitted());
  EXPECT_FALSE(admitted());
  edge.admission.observe({.connections = 9}, edge.now.steady);
  EXPECT_TRUE(admitted());
  EXPECT_FALSE(admitted());
}

TEST(Bounds, LimitTheRateOfEachValidatedPrefixAlone) {
  Edge edge({}, {.prefix_rate = 5});
  const auto admitted = [&](const char* client, Proof proof) {
    const FirstFlight flight{.path = path_from(client), .proof = {proof}};
    int count = 0;
    for (int i = 0; i < 8; ++i) count += !edge.admission.admit(flight, edge.now.steady);
    return count;
  };
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::none), 8);
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::retry), 5);
  EXPECT_EQ(admitted("192.0.2.200:1", Proof::new_token), 0);
  // Either may share a slot with it by chance, but not both.
  EXPECT_GE(admitted("192.0.3.1:1", Proof::retry) + admitted("[2001:db8::1]:1", Proof::retry), 5);
  EXPECT_EQ(admitted("[2001:db8:0:ff::1]:1", Proof::retry), 0);
  edge.pass(1s);
  EXPECT_EQ(admitted("192.0.2.1:1", Proof::retry), 5);
}

TEST(Bounds, LimitBufferedFirstFlightsByCountBytesAndAge) {
  for (const AdmissionSettings& bounds :
       {AdmissionSettings{.max_flights = 20}, {.max_flight_bytes = 100'000}}) {
    Edge edge({}, bounds);
    const Buffer half = Sender{}.flight(Hello{.padding = 1500}.bytes()).front();
    for (int i = 0; i < 100; ++i, ++edge.path.remote.port) edge.send(half);
    const size_t held = edge.listener.flights().size();
    EXPECT_LE(held, bounds.max_flights);
    EXPECT_LE(edge.listener.flights().bytes(), bounds.max_flight_bytes);
    EXPECT_EQ(edge.drops[Drop::flight_limit], 100 - held);
    EXPECT_EQ(edge.listener.next_deadline(), edge.now.steady + 3s);
    edge.pass(3s);
    EXPECT_EQ(edge.drops[Drop::flight_expired], held);
    EXPECT_EQ(edge.listener.flights().bytes(), 0U);
  }
}

TEST(Bounds, EvictUnvalidatedFlightsBeforeValidatedOnes) {
  Edge edge({}, {.max_flights = 4});
  const Buffer message = Hello{.padding = 1500}.bytes();
  const Buffer token =
      edge.admission.make_token(edge.path.remote.address, Version::v1, edge.now.wall);
  const auto proven = Sender{.token = token}.flight(message);
  edge.send(proven[0]);
  for (uint8_t i = 0; i < 50; ++i) edge.send(Sender{.scid = {i}}.flight(message)[0]);
  EXPECT_EQ(edge.send(proven[1]).decision, Decision::accept);
}

TEST(Bounds, LimitTheFlightsThatShareAnAddressAndSourceId) {
  Edge edge;
  for (uint8_t i = 0; i < 50; ++i) edge.send(Sender{.dcid = Buffer(8, i)}.zero_rtt());
  EXPECT_EQ(edge.listener.flights().size(), FlightTable::kMaxSiblings);
}

TEST(Reflection, PortsOfOtherServicesGetNoReply) {
  Edge edge({}, kAlways);
  for (const uint16_t port : {0, 53, 123, 1900, 5353, 11211}) {
    edge.path.remote.port = port;
    EXPECT_EQ(edge.send(Hello{}).reply_size, 0U);
    EXPECT_EQ(edge.send(hex("c0aaaaaaaa") + Buffer(1200)).reply_size, 0U);
  }
  EXPECT_EQ(edge.drops[Drop::reflection_port], 12U);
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
