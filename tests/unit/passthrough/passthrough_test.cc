#include <gtest/gtest.h>

#include <random>
#include <set>

#include "dataplane/frame/checksum.h"
#include "dataplane/frame/rewrite.h"
#include "tests/support/vectors.h"
#include "tests/unit/dataplane/frames.h"
#include "tests/unit/passthrough/front.h"

namespace quicedge::testing {
namespace {

using namespace std::chrono_literals;
using balancer::Forward;
using dataplane::test::Frame;
using wire::Drop;

// The one datagram that must leave.
wire::Path only(const std::vector<Front::Sent>& sent) {
  EXPECT_EQ(sent.size(), 1);
  return sent.empty() ? wire::Path{} : sent[0].path;
}

std::vector<Passage> establish(Front& front, uint32_t count, uint32_t first = 0) {
  std::vector<Passage> passages;
  for (uint32_t n = first; n < first + count; ++n) {
    EXPECT_TRUE(passages.emplace_back(passage(n)).establish(front)) << n;
  }
  return passages;
}

void expect_alive(Front& front, const Passage& live) {
  const wire::Path out = only(front.deliver(live.client, live.short_packet(), live.queue));
  EXPECT_EQ(out.local, live.server.local);
  EXPECT_EQ(out.remote, live.server.remote);
  for (unsigned queue = 0; queue < front.dispatchers.size(); ++queue) {
    const wire::Path back = only(front.deliver(live.server, Buffer(30, 0x40), queue));
    EXPECT_EQ(back.remote, live.client.remote);
    EXPECT_EQ(back.local, live.client.local);
  }
}

TEST(Passthrough, AFlightIsHeldUntilWholeAndThenForwardedUnchanged) {
  Front front(1, pool_of(3));
  Sender sender;
  const auto flight = sender.flight(Hello{.padding = 2500}.bytes());
  ASSERT_EQ(flight.size(), 3);
  EXPECT_TRUE(front.deliver(client_at(0), flight[0]).empty());
  EXPECT_TRUE(front.deliver(client_at(0), flight[2]).empty());
  const auto sent = front.deliver(client_at(0), flight[1]);
  ASSERT_EQ(sent.size(), 3);
  EXPECT_EQ(sent[0].payload + sent[2].payload + sent[1].payload, flight[0] + flight[1] + flight[2]);
  EXPECT_EQ(sent[0].path.hop.mac.back(), sent[0].path.remote.address.octets.back());
  for (const Buffer& later : {flight[1], sender.zero_rtt()}) {
    EXPECT_EQ(only(front.deliver(client_at(0), later)).local, sent[0].path.local);
  }
}

TEST(Passthrough, RemovingOneOfTenServersMovesNoLiveFlow) {
  balancer::PoolSettings pool = pool_of(10);
  Front front(3, pool);
  const auto passages = establish(front, 1000);
  EXPECT_GT(front.metric("flows", server_at(4).to_string()), 50);
  pool.servers.erase(pool.servers.begin() + 4);
  front.reconfigure(pool);
  for (const Passage& live : passages) expect_alive(front, live);
  for (const Passage& late : establish(front, 200, 1000))
    EXPECT_NE(late.server.remote, server_at(4));
}

TEST(Passthrough, NewFlowsFollowTheWeights) {
  balancer::PoolSettings pool = pool_of(3);
  pool.servers[0].weight = 3;
  pool.servers[2].weight = 0;
  Front front(1, pool);
  establish(front, 1000);
  EXPECT_NEAR(front.metric("flows", server_at(0).to_string()), 750, 60);
  EXPECT_EQ(front.metric("flows", server_at(2).to_string()), 0);
}

TEST(Passthrough, AKnownIdFromANewAddressReachesItsServerAndTakesNothingFromItsClient) {
  Front front(5, pool_of(10));
  uint32_t elsewhere = 50'000;
  for (const Passage& live : establish(front, 50)) {
    for (unsigned queue = 0; queue < 5; ++queue) {
      Passage moved{client_at(++elsewhere), live.id, queue};
      moved.server = only(front.deliver(moved.client, moved.short_packet(), queue));
      EXPECT_EQ(moved.server.remote, live.server.remote);
      EXPECT_NE(moved.server.local, live.server.local) << "the server must see the move";
      expect_alive(front, moved);
      expect_alive(front, live);
    }
  }
  EXPECT_TRUE(front.deliver(client_at(99'999), passage(777).short_packet()).empty());
  EXPECT_EQ(front.drops[Drop::unknown_connection], 1);
}

TEST(Passthrough, AnIdThatTheClientTakesUpLaterIsLearntToo) {
  Front front(3, pool_of(10));
  for (Passage& live : establish(front, 30)) {
    live.id = passage(live.queue + 1000).id;
    expect_alive(front, live);
    const auto rebound = front.deliver(client_at(live.queue + 5000), live.short_packet(), 1);
    EXPECT_EQ(only(rebound).remote, live.server.remote);
  }
}

TEST(Passthrough, AKnownIdCountsForMoreThanAnotherFlowsAddress) {
  Front front(3, pool_of(10));
  const auto passages = establish(front, 30);
  for (size_t i = 1; i < passages.size(); ++i) {
    const Passage& heir = passages[i - 1];
    EXPECT_EQ(only(front.deliver(passages[i].client, heir.short_packet(), i)).remote,
              heir.server.remote);
  }
}

TEST(Passthrough, AFullTableRefusesNewFlowsAndKeepsTheOld) {
  Front front(1, pool_of(2), {.max_flows = 100});
  const auto passages = establish(front, 100);
  EXPECT_FALSE(passage(100).begin(front));
  EXPECT_TRUE(front.deliver(client_at(101), passages[0].short_packet()).empty());
  EXPECT_EQ(front.metric("refused_flows_total", "max_flows"), 2);
  EXPECT_EQ(front.drops[Drop::flow_limit], 1);
  for (const Passage& live : passages) expect_alive(front, live);
}

TEST(Passthrough, FlowsWhoseClientsNeverAnswerAreBoundedAndGoFirst) {
  Front front(1, pool_of(2), {.max_flows = 100, .max_unanswered_flows = 20});
  const auto passages = establish(front, 50);
  for (uint32_t n = 100; n < 600; ++n) {
    // The server answers a forged flight like any other, and the forger guesses at its ID.
    Passage forged = passage(n);
    ASSERT_TRUE(forged.begin(front));
    front.deliver(forged.server, hex("e000000001025c1d") + prefixed(1, forged.id));
    front.deliver(forged.client, Buffer(40, 0x40));
    front.deliver(forged.client, Buffer(40, 0x40));
  }
  EXPECT_EQ(front.metric("flows"), 70);
  EXPECT_EQ(front.metric("evicted_flows_total"), 480);
  establish(front, 50, 1000);
  for (const Passage& live : passages) expect_alive(front, live);
}

TEST(Passthrough, AServersShortHeaderVouchesForAClientThatNeverUsedItsFirstId) {
  Front front(1, pool_of(1), {.max_unanswered_flows = 1});
  Passage live = passage(0);
  ASSERT_TRUE(live.begin(front));
  front.deliver(live.server, hex("e000000001025c1d") + prefixed(1, passage(9).id));
  expect_alive(front, live);
  ASSERT_TRUE(passage(1).begin(front) && passage(2).begin(front));
  expect_alive(front, live);
}

TEST(Passthrough, PortsRunOutWithoutHarmAndAreNeverShared) {
  Front front(64, pool_of(1));
  std::set<uint16_t> ports;
  size_t opened = 0;
  for (uint32_t n = 0; n < 1100; ++n) {
    Passage one = passage(n);
    one.queue = 44;  // whose ports include 1900, which servers block
    if (!one.establish(front)) continue;
    ports.insert(one.server.local.port);
    ++opened;
  }
  EXPECT_EQ(ports.size(), opened);
  EXPECT_GT(opened, 980);
  EXPECT_FALSE(ports.contains(1900));
  EXPECT_EQ(front.metric("refused_flows_total", "no_port"), 1100 - opened);
}

TEST(Passthrough, NatPortsThatRanOutComeBackAsTheirFlowsEnd) {
  Front front(64, pool_of(1));  // which leaves each worker about 1,000
  const auto open_flows = [&](uint32_t first, uint32_t count) {
    uint32_t opened = 0;
    for (uint32_t n = first; n < first + count; ++n) {
      Passage one = passage(n);
      one.queue = 0;
      opened += one.establish(front);
    }
    return opened;
  };
  const uint32_t opened = open_flows(0, 1100);
  EXPECT_LT(opened, 1100);
  EXPECT_EQ(front.metric("refused_flows_total", "no_port"), 1100 - opened);
  for (int i = 0; i < 10; ++i) front.pass(20s);
  EXPECT_EQ(open_flows(2000, 500), 500);
}

TEST(Passthrough, SilentFlowsEndAndTheirIdsAreForgotten) {
  Front front(3, pool_of(2));
  const auto passages = establish(front, 20);
  ASSERT_TRUE(passage(20).begin(front));
  front.pass(11s);
  EXPECT_EQ(front.metric("flows"), 20);
  EXPECT_EQ(front.dispatchers[0].open_connections(), 7);
  front.pass(60s);
  EXPECT_EQ(front.dispatchers[0].open_connections(), 0) << "a drain need not wait for silent flows";
  expect_alive(front, passages[0]);
  front.pass(60s);
  EXPECT_EQ(front.metric("flows"), 1);
  for (size_t i = 1; i < passages.size(); ++i) {
    EXPECT_TRUE(front.deliver(passages[i].client, passages[i].short_packet(), i).empty());
    EXPECT_TRUE(front.deliver(passages[i].server, Buffer(30, 0x40), i).empty());
  }
}

TEST(Passthrough, OurRetryIsOnlyForServersThatCanCheckIt) {
  for (const Forward forward : {Forward::nat, Forward::dsr}) {
    for (const bool shares_secret : {false, true}) {
      balancer::PoolSettings pool = pool_of(1, forward);
      pool.quic.shares_secret = shares_secret;
      Front front(1, pool, {.retry = negotiation::AdmissionSettings::Retry::always});
      const bool retried = forward == Forward::dsr && shares_secret;
      EXPECT_EQ(passage(0).begin(front), !retried);
      EXPECT_EQ(front.metric("retries_total"), retried);
    }
  }
}

TEST(Passthrough, ThePublishedIdsAreRoutedAndDirectReturnKeepsNoState) {
  for (const QuicLbVector& vector : kQuicLbVectors) {
    balancer::PoolSettings pool = pool_of(3, Forward::dsr);
    pool.quic.quic_lb = {*crypto::QuicLbCodec::create(vector.config_id, vector.server_id.size() / 2,
                                                      vector.nonce.size() / 2, hex(vector.key))};
    pool.servers[0].id = balancer::ServerId::from(hex("01"));
    pool.servers[1].id = balancer::ServerId::from(hex(vector.server_id));
    pool.servers[1].weight = 0;
    Front front(1, pool);

    // A whole burst, every other ID of which names no server.
    std::vector<Buffer> packets;
    std::vector<dataplane::Arrival> burst;
    for (uint32_t i = 0; i < dataplane::kBurst; ++i) {
      packets.push_back(Passage{.id = hex(vector.id)}.short_packet());
      packets.back()[2] ^= i % 2;
      burst.push_back({.path = client_at(i), .payload = packets.back()});
    }
    front.dispatchers[0].receive(burst, front.now);
    for (size_t i = 0; i < burst.size(); ++i) {
      EXPECT_EQ(burst[i].disposition.action == dataplane::Disposition::Action::redirect, i % 2 == 0)
          << vector.id;
      EXPECT_EQ(burst[i].path.hop.mac.back(), i % 2 == 0 ? 101 : 0);
    }
    EXPECT_EQ(front.metric("flows"), 0);
  }
}

TEST(Passthrough, ShortAndRandomDatagramsLeaveFlowsAsTheyWere) {
  Front front(3, pool_of(2));
  const Passage live = establish(front, 1)[0];
  const Buffer handshake = hex("e000000001") + prefixed(1, live.id) + hex("025c1d14") + Buffer(20);
  for (const Buffer& whole : {live.short_packet(), handshake}) {
    for (size_t size = 1; size <= whole.size(); ++size) {
      for (const wire::Path& path : {live.client, live.server, client_at(9)}) {
        front.deliver(path, wire::to_buffer(Bytes(whole).first(size)));
      }
    }
  }
  expect_alive(front, live);
}

TEST(FlowIndex, AgreesWithAMultimapThroughGrowthAndCollisions) {
  passthrough::FlowIndex index;
  std::vector<uint32_t> hashes(4000);
  std::mt19937 random(1);
  for (size_t step = 0; step < 40'000; ++step) {
    const passthrough::FlowNumber flow = random() % (hashes.size() - 1) + 1;
    const auto is_it = [&](passthrough::FlowNumber other) { return other == flow; };
    if (const uint32_t hash = std::exchange(hashes[flow], 0)) {
      ASSERT_EQ(index.find(hash, is_it), flow);
      index.erase(hash, flow);
      ASSERT_EQ(index.find(hash, is_it), passthrough::kNoFlow);
    } else {
      index.insert(hashes[flow] = random() | 0x007fffff, flow);  // some wrap round the end
    }
  }
}

TEST(Rewrite, GivesTheFrameThatASenderWouldHaveBuilt) {
  enum Checksum : uint8_t { right, unfinished };
  constexpr size_t kHeadroom = 64;
  std::vector<Frame> kinds = {Frame{}, Frame::v6(), Frame{.vlan = 7}, Frame{.option_words = 2}};
  for (Frame in : kinds) {
    for (const Checksum checksum : {right, unfinished}) {
      in.payload = Buffer(333, 0x47);
      in.ecn = 2;
      Buffer received = Buffer(kHeadroom) + in.bytes();
      if (checksum == unfinished) {
        dataplane::store_raw(
            &received[received.size() - 335],
            dataplane::fold(dataplane::sum_pseudo_header(in.from.address, in.to.address, 17, 341)));
      }
      for (Frame out : {kinds[0].reversed(), kinds[1].reversed(), kinds[2].reversed()}) {
        out.payload = in.payload;
        out.ecn = in.ecn;
        const wire::Hop hop{out.to_mac, out.vlan};
        Buffer space = received;
        EXPECT_EQ(wire::to_buffer(dataplane::translate_frame(
                      &space[kHeadroom], std::span(space).last(333), out.from_mac,
                      {out.from, out.to, hop}, wire::Ecn::ect0)),
                  out.bytes());

        Frame redirected = in;
        std::tie(redirected.from_mac, redirected.to_mac, redirected.vlan) =
            std::tie(out.from_mac, out.to_mac, out.vlan);
        space = received;
        EXPECT_EQ(wire::to_buffer(dataplane::redirect_frame(
                      &space[kHeadroom], std::span(space).last(333), out.from_mac, hop)),
                  redirected.bytes());
      }
    }
  }
}

TEST(Discovery, ReadsOnlySoundAdvertisements) {
  const Buffer head = hex("8800000060000000") + wire::to_buffer(Frame::v6().from.address.octets);
  const auto read = [](const Buffer& message, uint8_t hop_limit = 255) {
    Frame frame = Frame::v6();
    frame.protocol = 58;
    frame.hop_limit = hop_limit;
    frame.payload = message;
    return dataplane::read_sighting(frame.bytes());
  };
  const Buffer sound = head + hex("0e01000000000000") + hex("0201020000000063");
  EXPECT_EQ(read(sound).value().mac.back(), 0x63);
  EXPECT_EQ(read(sound).value().address, Frame::v6().from.address);
  EXPECT_FALSE(read(sound, 254));
  EXPECT_FALSE(read(head + hex("0200020000000063")));
  EXPECT_FALSE(read(head + hex("0201ffffffffffff")));
  for (size_t size = 0; size < sound.size(); ++size) {
    EXPECT_FALSE(read(wire::to_buffer(Bytes(sound).first(size)))) << size;
  }
}

}  // namespace
}  // namespace quicedge::testing
