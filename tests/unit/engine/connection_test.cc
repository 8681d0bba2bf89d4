#include <random>

#include "http/h3/protocol.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::testing {
namespace {

using engine::Ending;

// Sends `size` bytes as fast as the stream takes them.
void stream_body(Call& call, size_t size, size_t& sent) {
  call.downstream->send_head(200, {});
  call.on_room = [&call, size, &sent] {
    while (const size_t room = std::min(size - sent, call.downstream->send_room())) {
      call.downstream->send_body(Buffer(room, 'x'));
      sent += room;
    }
    if (sent == size) call.downstream->finish();
  };
  call.on_room();
}

TEST(Response, EndsThoughItsLastByteIsAcknowledgedBeforeItsEndCanBeSent) {
  Rig rig;
  rig.connect();
  const int64_t id = rig.client.send(request());
  http::Downstream& downstream = *rig.next_call().downstream;
  downstream.send_head(200, {});
  downstream.send_body(Buffer(3000, 'x'));
  rig.poll();

  // For a while ngtcp2 takes nothing, as under pacing or with a full congestion window.
  rig.space.resize(8);
  downstream.finish();
  rig.poll();
  rig.run_for(10ms);
  rig.space.resize(1452);
  ASSERT_EQ(rig.client.responses[id].body().size(), 3000U);
  ASSERT_FALSE(rig.client.responses[id].ended);
  EXPECT_TRUE(rig.run_until([&] { return rig.client.responses[id].ended; }));
}

TEST(Response, IsPacedButSetsNoTimerForItWithNothingLeftToSend) {
  Rig rig;
  rig.connect();
  rig.client.send(request());
  http::Downstream& downstream = *rig.next_call().downstream;
  rig.run_for(100ms);
  downstream.send_head(200, {});
  downstream.send_body(Buffer(500, 'x'));
  rig.poll();
  ASSERT_EQ(rig.outbox.size(), 1U);
  EXPECT_GT(rig.timers.next_deadline(), rig.now.steady + 1ms);

  downstream.send_body(Buffer(500, 'x'));
  rig.poll();
  EXPECT_EQ(rig.outbox.size(), 1U);
  ASSERT_LT(rig.timers.next_deadline(), rig.now.steady + 1ms);
  rig.now.steady = rig.timers.next_deadline();
  rig.poll();
  EXPECT_EQ(rig.outbox.size(), 2U);
}

TEST(Response, ToAClientThatDoesNotReadHoldsABoundedBufferAndStarvesNoOther) {
  Rig rig({.send_buffer = 64 << 10});
  rig.connect();
  rig.client.reads = false;
  std::array<size_t, 4> sent{};
  for (size_t& count : sent) {
    rig.client.send(request());
    stream_body(rig.next_call(), 100 << 20, count);
  }
  rig.run_for(5s);
  for (const size_t count : sent) EXPECT_LE(count, (1 << 20) + (64 << 10));

  const int64_t id = rig.client.send(request());
  size_t count = 0;
  stream_body(rig.next_call(), 500'000, count);
  EXPECT_TRUE(rig.run_until([&] { return rig.client.responses[id].ended; }));
}

TEST(Request, ThatIsCancelledInAnyWayFreesItsExchangeAndItsPlace) {
  Rig rig({.max_streams = 1});
  rig.connect();
  for (const auto cancel : {ngtcp2_conn_shutdown_stream, ngtcp2_conn_shutdown_stream_read,
                            ngtcp2_conn_shutdown_stream_write}) {
    const int64_t id = rig.client.send(request("POST"), false);
    Call& call = rig.next_call();
    call.downstream->send_head(200, {});
    cancel(rig.client.quic(), 0, id, http::h3::kRequestCancelled);
    EXPECT_TRUE(rig.run_until([&] { return !call.downstream; }));
    EXPECT_TRUE(
        rig.run_until([&] { return ngtcp2_conn_get_streams_bidi_left(rig.client.quic()) == 1; }));
  }
  // Before any byte of it, too.
  ngtcp2_conn_shutdown_stream_write(rig.client.quic(), 0, rig.client.send({}, false), 0);
  EXPECT_TRUE(
      rig.run_until([&] { return ngtcp2_conn_get_streams_bidi_left(rig.client.quic()) == 1; }));
  rig.run_for(1s);
  EXPECT_EQ(ngtcp2_conn_get_streams_bidi_left(rig.client.quic()), 1U);
  EXPECT_EQ(rig.http3.open_requests.value(), 0U);
}

TEST(Request, WithForbiddenCharactersInAFieldIsRefusedAndTheConnectionGoesOn) {
  Rig rig;
  rig.connect();
  for (const FieldList& fields : {FieldList{{"a", "b\r\nc: d"}},
                                  {{"a b", "c"}},
                                  {{"", "c"}},
                                  {{"a", std::string("\0", 1)}},
                                  {{"A", "b"}}}) {
    const int64_t id = rig.client.send(request("GET", fields));
    rig.run_until([&] { return rig.client.responses[id].reset.has_value(); });
    EXPECT_EQ(rig.client.responses[id].reset, http::h3::kMessageError) << fields[0].first;
  }
  EXPECT_TRUE(rig.calls.empty());

  rig.client.send(request("POST") + h3_frame(0, text("body")) + headers_frame({{"a", "\n"}}));
  const Call& call = rig.next_call();
  EXPECT_TRUE(rig.run_until([&] { return !call.downstream; }));
  EXPECT_FALSE(call.ended);
}

TEST(Request, WithAnOversizedFieldSectionIsMarked431AndNotKept) {
  Rig rig;
  rig.http3.configure({.max_field_section = 2048});
  rig.connect();
  rig.client.send(request("GET", FieldList(200, {"name", std::string(100, 'v')})));
  const http::Request& head = rig.next_call().request;
  EXPECT_EQ(head.refusal, 431U);
  EXPECT_LT(std::ranges::distance(head.fields), 20);
  rig.client.send(request("GET", FieldList(10, {"name", std::string(100, 'v')})));
  EXPECT_EQ(rig.next_call().request.refusal, 0U);
}

TEST(Request, UploadsNoFurtherThanItsBackendHasTaken) {
  Rig rig({.stream_window = 64 << 10});
  rig.connect();
  rig.client.send(request("POST") + h3_frame(0, Buffer(100'000, 'u')));
  Call& call = rig.next_call();
  rig.run_for(2s);
  EXPECT_LE(call.body.size(), 64U << 10);
  call.downstream->release(call.body.size());
  EXPECT_TRUE(rig.run_until([&] { return call.ended; }));
  EXPECT_EQ(call.body.size(), 100'000U);
}

TEST(Connection, RefusesCryptoDataAfterTheHandshake) {
  Rig rig;
  rig.connect();
  const Buffer key_update = hex("1800000100");
  ngtcp2_conn_submit_crypto_data(rig.client.quic(), NGTCP2_ENCRYPTION_LEVEL_1RTT, key_update.data(),
                                 key_update.size());
  ASSERT_TRUE(rig.run_until([&] { return rig.client.closed; }));
  EXPECT_EQ(rig.client.close_code(), 0x10aU);
}

TEST(Connection, IsClosedForAStreamOfUselessFrames) {
  Rig rig({.max_useless_packets = 200});
  rig.connect();
  for (int i = 0; i < 1000; ++i) rig.client.append(rig.control, h3_frame(0x21, {}));
  ASSERT_TRUE(rig.run_until([&] { return rig.client.closed; }));
  EXPECT_EQ(rig.client.close_code(), http::h3::kExcessiveLoad);
  EXPECT_EQ(rig.endings(Ending::useless_packets), 1U);
}

TEST(Connection, IsNotClosedForUsefulPacketsOrForCopiesThatAnotherSends) {
  Rig rig({.max_useless_packets = 200});
  rig.connect();
  rig.passes = [&](const Buffer& datagram) {
    for (int i = 0; i < 3; ++i) rig.to_server(datagram);
    return true;
  };
  const int64_t id = rig.client.send(request("POST"), false);
  Call& call = rig.next_call();
  for (int i = 0; i < 1000; ++i) rig.client.append(id, h3_frame(0, {1}), i == 999);
  size_t sent = 0;
  stream_body(call, 4 << 20, sent);
  EXPECT_TRUE(rig.run_until([&] { return rig.client.responses[id].ended; }));
  EXPECT_FALSE(rig.client.closed);
}

TEST(Connection, IsClosedWhenItHoldsTooMuchMemory) {
  Rig rig({.max_connection_memory = 256 << 10});
  rig.connect();
  Buffer unfinished = request("GET", FieldList(40, {"name", std::string(1000, 'v')}));
  unfinished.pop_back();
  for (int i = 0; i < 10; ++i) rig.client.send(unfinished, false);
  ASSERT_TRUE(rig.run_until([&] { return rig.client.closed; }));
  EXPECT_EQ(rig.endings(Ending::memory), 1U);
}

TEST(Connection, IdlesOutAtOurTimeoutHoweverLongTheClientsIs) {
  for (const uint64_t theirs : {uint64_t{0}, UINT64_MAX}) {
    ngtcp2_transport_params parameters = RawClient::usual_parameters();
    parameters.max_idle_timeout = theirs - theirs % 2;
    Rig rig({}, parameters);
    rig.connect();
    rig.run_for(25s);
    EXPECT_EQ(rig.context.stats.connections.value(), 1U);
    rig.run_for(10s);
    EXPECT_EQ(rig.endings(Ending::idle), 1U);
    EXPECT_EQ(rig.context.stats.connections.value(), 0U);
  }
}

TEST(Connection, DoesNotIdleOutWhileItsBackendThinks) {
  Rig rig({.idle_timeout = 2s});
  rig.connect();
  rig.client.send(request());
  const Call& call = rig.next_call();
  rig.run_for(20s);
  EXPECT_TRUE(call.downstream);
  rig.passes = [](const Buffer&) { return false; };
  EXPECT_TRUE(rig.run_until([&] { return !call.downstream; }, 5s));
}

TEST(Connection, ThatTheApplicationClosesInTheHandshakeStaysClosingAndRepeatsItselfEverMoreRarely) {
  ngtcp2_transport_params parameters = RawClient::usual_parameters();
  parameters.initial_max_streams_uni = 0;
  Rig rig({}, parameters);
  Buffer initial;  // with ML-KEM, there are two
  for (Buffer next; !(next = rig.client.write(rig.now.steady)).empty();)
    rig.to_server(initial = next);
  rig.poll();
  for (int i = 0; i < 16; ++i) rig.to_server(initial);
  ASSERT_EQ(rig.outbox.size(), 6U);
  EXPECT_EQ(rig.outbox.front(), rig.outbox.back());
  EXPECT_EQ(rig.endings(Ending::protocol_error), 1U);
  EXPECT_TRUE(rig.run_until([&] { return rig.context.stats.connections.value() == 0; }));
  EXPECT_EQ(rig.client.close_code(), NGTCP2_APPLICATION_ERROR);
}

TEST(Connection, PadsAPathResponseThatSharesItsPacketWithStreamData) {
  Rig rig;
  rig.connect();
  rig.client.send(request());
  http::Downstream& downstream = *rig.next_call().downstream;
  rig.run_for(100ms);

  std::vector<size_t> sizes;
  rig.seen = [&](const Buffer& datagram) {
    if (RawClient::last_first_frame == 0x1b) sizes.push_back(datagram.size());
  };
  ++rig.client.path().local.port;
  ASSERT_EQ(ngtcp2_conn_initiate_immediate_migration(rig.client.quic(),
                                                     engine::NativePath(rig.client.path()).get(),
                                                     engine::to_ngtcp2(rig.now.steady)),
            0);
  rig.client.append(rig.control, h3_frame(0x21, {}));
  downstream.send_head(200, {});
  ASSERT_TRUE(rig.run_until([&] { return !sizes.empty(); }));
  EXPECT_GE(sizes.front(), 1200U);
}

TEST(Connection, ThatDrainsEndsItsRequestsAndThenCloses) {
  Rig rig;
  rig.connect();
  const int64_t id = rig.client.send(request());
  Call& call = rig.next_call();
  rig.engine.drain();
  rig.run_for(2s);
  const int64_t late = rig.client.send(request());
  rig.run_for(1s);
  EXPECT_EQ(rig.client.responses[late].reset, http::h3::kRequestRejected);
  ASSERT_FALSE(rig.client.closed);

  size_t sent = 0;
  stream_body(call, 100'000, sent);
  ASSERT_TRUE(rig.run_until([&] { return rig.client.responses[id].ended; }));
  rig.run_for(500ms);
  EXPECT_FALSE(rig.client.closed) << "it had no time to read its response";
  rig.run_for(1s);
  ASSERT_TRUE(rig.client.closed);
  EXPECT_EQ(rig.client.responses[id].body().size(), sent);
  EXPECT_EQ(rig.client.close_code(), http::h3::kNoError);
}

// Loses, repeats and delays datagrams in both directions, and now and then changes the client's
// port.
class BadPath {
 public:
  BadPath(Rig& rig, unsigned seed) : rig_(rig), random_(seed) {
    rig.passes = [this](const Buffer& datagram) {
      if (chance(5)) late_.push_back(datagram);
      return !chance(8);
    };
  }

  void disturb() {
    if (chance(30)) {
      for (const Buffer& datagram : std::exchange(late_, {})) rig_.to_server(datagram);
    }
    if (rig_.context.stats.half_open.value() == 0 && chance(1)) ++rig_.nat_shift;
    std::erase_if(rig_.outbox, [this](const Buffer&) { return chance(8); });
    if (chance(20)) std::ranges::shuffle(rig_.outbox, random_);
  }

 private:
  bool chance(unsigned percent) { return random_() % 100 < percent; }

  Rig& rig_;
  std::mt19937 random_;
  std::vector<Buffer> late_;
};

TEST(Connection, EchoesEveryRequestWholeOverABadPathAndLeavesNothing) {
  for (unsigned seed = 0; seed < 40; ++seed) {
    SCOPED_TRACE("seed " + std::to_string(seed));
    Rig rig({.handshake_timeout = 60s,
             .stream_window = 16 << 10,
             .connection_window = 32 << 10,
             .send_buffer = 32 << 10});
    BadPath path(rig, seed);
    const auto echo = [&] {
      path.disturb();
      for (Call& call : rig.calls) {
        if (call.downstream == nullptr) continue;
        call.downstream->send_head(200, {});
        const size_t count = std::min(call.body.size(), call.downstream->send_room());
        call.downstream->send_body(Bytes(call.body).first(count));
        call.downstream->release(count);
        call.body.erase(call.body.begin(), call.body.begin() + count);
        if (call.ended && call.body.empty()) call.downstream->finish();
      }
    };
    ASSERT_TRUE(rig.run_until([&] { return echo(), rig.client.connected(); }, 60s));

    std::mt19937 random(seed);
    std::map<int64_t, Buffer> bodies;
    for (int i = 0; i < 8; ++i) {
      Buffer body(random() % 40'000);
      std::ranges::generate(body, std::ref(random));
      bodies[rig.client.send(request("POST") + h3_frame(0, body))] = body;
    }
    const auto ended = [&](const auto& sent) { return rig.client.responses[sent.first].ended; };
    ASSERT_TRUE(rig.run_until([&] { return echo(), std::ranges::all_of(bodies, ended); }, 200s));
    for (const auto& [id, body] : bodies) ASSERT_EQ(rig.client.responses[id].body(), body);

    ASSERT_TRUE(rig.run_until([&] { return rig.context.stats.connections.value() == 0; }, 100s));
    EXPECT_EQ(rig.http3.open_requests.value(), 0U);
    EXPECT_EQ(rig.timers.next_deadline(), base::kNever);
  }
}

TEST(Engine, StartsABoundedNumberOfHandshakesInOneTurn) {
  Rig rig;
  for (uint8_t i = 0; i < 10; ++i)
    rig.to_server(Sender{.dcid = Buffer(8, i)}.flight(Hello{}.bytes())[0]);
  for (const size_t left : {6, 2, 0}) {
    rig.poll();
    EXPECT_EQ(rig.engine.backlog(), left);
  }
  EXPECT_EQ(rig.outbox.size(), 10U);
}

TEST(Engine, AProvenAddressGoesBeforeThoseThatWait) {
  Rig rig;
  for (uint8_t i = 0; i < 10; ++i)
    rig.to_server(Sender{.dcid = Buffer(8, i)}.flight(Hello{}.bytes())[0]);
  Sender proven{.token = rig.context.admission.make_token(rig.client.path().local.address,
                                                          Version::v1, rig.now.wall)};
  proven.scid = hex("f00d");
  rig.to_server(proven.flight(Hello{.scid = proven.scid}.bytes())[0]);
  rig.poll();
  EXPECT_TRUE(wire::equal(wire::read_invariants(rig.outbox.at(0))->dcid, proven.scid));
}

}  // namespace
}  // namespace quicedge::testing
