// Something runs out under a whole edge. It must be counted, and service must return by itself.
#include "tests/simulation/world.h"
#include "tests/support/flights.h"

namespace quicedge::simulation {
namespace {

using balancer::Forward;
using Retry = negotiation::AdmissionSettings::Retry;

Trip fetch(size_t size = 1000, bool passed_through = false) {
  return {.passed_through = passed_through, .orders = {{.download_size = size}}};
}

Visitor& begin_download(World& world) {
  Visitor& visitor = world.visit(fetch(Order::kLargest));
  EXPECT_TRUE(world.run_until([&] { return visitor.responses[0].bytes.size() > 100'000; }));
  return visitor;
}

double drops(const World& world, const std::string& reason) {
  return world.metric("dropped_packets_total", reason);
}

TEST(Exhaustion, ADownloadOutlastsATimeWithNoBuffers) {
  World world(1, {});
  const Visitor& visitor = begin_download(world);
  std::vector<rte_mbuf*> hoard;
  const auto hoard_all = [&] {
    while (rte_mbuf* buffer = rte_pktmbuf_alloc(nic().buffers())) hoard.push_back(buffer);
    return false;
  };
  world.run_until(hoard_all, 500ms);
  EXPECT_GT(drops(world, "no_buffer"), 0);
  EXPECT_FALSE(visitor.done());
  rte_pktmbuf_free_bulk(hoard.data(), hoard.size());
  EXPECT_TRUE(world.serves(visitor));
  world.expect_nothing_left();
}

TEST(Exhaustion, ADownloadOutlastsALinkThatTakesNothing) {
  World world(1, {});
  const Visitor& visitor = begin_download(world);
  for (int i = 0; i < 100; ++i) world.visit(fetch());  // whose handshakes fill the queues
  world.run_for(1100us);
  world.front().link_is_up = false;
  const Visitor& newcomer = world.visit(fetch());
  world.run_for(5s);  // short enough for a ClientHello of two datagrams, one for each probe
  EXPECT_GT(drops(world, "transmit_queue_full"), 0);
  world.front().link_is_up = true;
  EXPECT_TRUE(world.serves(visitor));
  EXPECT_TRUE(world.serves(newcomer));
  world.expect_nothing_left();
}

TEST(Exhaustion, ADownloadOutlastsAFullRingToItsWorker) {
  World world(1, {});
  const Visitor& visitor = begin_download(world);
  for (Node::Core& core : world.front().cores) {
    if (core.dispatcher().open_connections() > 0) core.stalled_until = world.now.steady + 1s;
  }
  const Buffer datagram = world.last_sent;
  for (int i = 0; i < 3000; ++i) world.send(world.new_address(), datagram);
  EXPECT_TRUE(world.serves(visitor));
  EXPECT_GT(drops(world, "ring_full"), 0);
  world.expect_nothing_left();
}

// Clients that fill a table of three, and never leave of their own accord.
struct FullTable {
  const char* name;
  size_t negotiation::AdmissionSettings::* bound;
  Trip filler;
  const char* metric;
  const char* label;
};

void PrintTo(const FullTable& table, std::ostream* out) {
  *out << table.name;
}

class Full : public ::testing::TestWithParam<FullTable> {};

TEST_P(Full, TableRefusesAndCountsAndTakesClientsAgainOnceItsEntriesHaveExpired) {
  const FullTable& table = GetParam();
  World world(1, {.workers = 1, .passthrough = Forward::nat});
  world.configuration.admission.retry = Retry::never;
  world.configuration.admission.*table.bound = 3;
  world.reload();
  Trip filler = table.filler;
  filler.says_goodbye = false;
  filler.orders = fetch().orders;
  for (int i = 0; i < 3; ++i) world.visit(filler);
  world.run_for(1s);
  EXPECT_EQ(world.metric(table.metric, table.label), 0);
  EXPECT_FALSE(world.serves(world.visit(fetch(1000, filler.passed_through))));
  EXPECT_GT(world.metric(table.metric, table.label), 0);
  world.run_for(150s);
  EXPECT_TRUE(world.serves(world.visit(fetch(1000, filler.passed_through))));
  world.expect_nothing_left();
}

using Bounds = negotiation::AdmissionSettings;
INSTANTIATE_TEST_SUITE_P(Exhaustion, Full,
                         ::testing::Values(FullTable{"connections",
                                                     &Bounds::max_connections,
                                                     {},
                                                     "refused_connections_total",
                                                     "max_connections"},
                                           FullTable{"half_open",
                                                     &Bounds::max_half_open,
                                                     {.deaf = true},
                                                     "refused_connections_total",
                                                     "max_half_open"},
                                           FullTable{"flows",
                                                     &Bounds::max_flows,
                                                     {.passed_through = true},
                                                     "refused_flows_total",
                                                     "max_flows"}),
                         ::testing::PrintToStringParamName());

TEST(Exhaustion, FullTablesOfFlightsAndOfUnansweredFlowsMakeRoomForARealClient) {
  World world(1, {.workers = 1, .passthrough = Forward::nat});
  world.configuration.admission.retry = Retry::never;
  world.configuration.admission.max_flights = world.configuration.admission.max_unanswered_flows =
      4;
  world.reload();
  const Buffer half = testing::Sender{}.flight(testing::Hello{.padding = 1500}.bytes())[0];
  const Buffer whole = testing::Sender{}.flight(testing::Hello{.name = "through.test"}.bytes())[0];
  for (int i = 0; i < 10; ++i) {
    for (const Buffer& datagram : {half, whole}) world.send(world.new_address(), datagram);
  }
  world.run_for(10ms);
  EXPECT_EQ(drops(world, "flight_limit"), 6);
  EXPECT_EQ(world.metric("evicted_flows_total"), 6);
  Trip trip = fetch(1000, true);
  trip.long_hello = true;
  EXPECT_TRUE(world.serves(world.visit(trip)));
  world.expect_nothing_left();
}

// The table has the configured servers alone, so it cannot fill; but it can lack one.
TEST(Exhaustion, AServerThatHasNotAnsweredArpIsCountedAndUsedOnceItDoes) {
  World world(1, {.passthrough = Forward::nat}, {.loss = 100});
  world.weather = {};
  const Visitor& visitor = world.visit(fetch(1000, true));
  EXPECT_TRUE(world.serves(visitor));
  EXPECT_GT(drops(world, "no_neighbour"), 0);
  world.expect_nothing_left();
}

TEST(Exhaustion, AFullReplayFilterTakesFlightsAgainAfterItsWindow) {
  crypto::ReplayFilter filter(8);
  const base::Instant now{1000s};
  for (int i = 0; i < 9; ++i) EXPECT_EQ(filter.first_use(testing::integer(i, 4), now), i < 8);
  EXPECT_TRUE(filter.first_use(testing::integer(8, 4), now + crypto::ReplayFilter::kWindow + 2s));
}

TEST(Exhaustion, TheReplayFilterDistrustsAClockThatSteppedBackUntilItHasMadeUpForIt) {
  crypto::ReplayFilter filter;
  base::Now now{base::Instant{1000s}, base::WallTime{1'800'000'000s}};
  const auto trusts_after = [&](base::Duration time, base::Duration step = {}) {
    now = {now.steady + time, now.wall + time + step};
    return filter.trusts_clock(now);
  };
  EXPECT_TRUE(trusts_after(0s));
  EXPECT_TRUE(trusts_after(1s, -500ms));
  EXPECT_TRUE(trusts_after(1s, 10'000h));
  EXPECT_FALSE(trusts_after(1s, -300s));
  EXPECT_FALSE(trusts_after(10s, -100s));
  EXPECT_FALSE(trusts_after(510s));
  EXPECT_TRUE(trusts_after(2s));
  EXPECT_FALSE(trusts_after(1s, -10'000h));
  EXPECT_TRUE(trusts_after(25h));
}

class WallClock : public ::testing::TestWithParam<int> {
 protected:
  World world{1, {.passthrough = Forward::nat}};
  const std::chrono::days jump{GetParam()};
};

TEST_P(WallClock, ThatJumpsMovesNoTimer) {
  Trip slow = fetch();
  slow.orders[0].pause = 10s;
  const Visitor& terminated = world.visit(slow);
  slow.passed_through = true;
  const Visitor& passed = world.visit(slow);
  world.run_for(100ms);
  ASSERT_FALSE(terminated.done() || passed.done());
  world.now.wall += jump;
  EXPECT_TRUE(world.serves(terminated));
  EXPECT_TRUE(world.serves(passed));
  world.expect_nothing_left();
}

TEST_P(WallClock, ThatJumpsCostsATokenOrATicketFromBeforeAndNoneFromAfter) {
  world.configuration.admission.retry = Retry::always;
  world.reload();
  const Visitor& before = world.visit(fetch());
  ASSERT_TRUE(world.serves(before));
  const Visitor& across = world.visit(fetch());
  ASSERT_TRUE(world.run_until([&] { return world.metric("retries_total") == 2; }));
  world.now.wall += jump;
  EXPECT_FALSE(world.serves(across));
  EXPECT_GT(world.metric("tokens_total", "unknown"), 0);

  Trip trip = fetch();
  trip.ticket = before.ticket;
  const Visitor& after = world.visit(trip);
  EXPECT_TRUE(world.serves(after));
  EXPECT_EQ(world.metric("resumptions_total"), 0);
  trip.ticket = after.ticket;
  EXPECT_TRUE(world.serves(world.visit(trip)));
  EXPECT_EQ(world.metric("resumptions_total"), 1);
  world.expect_nothing_left();
}

INSTANTIATE_TEST_SUITE_P(Exhaustion, WallClock, ::testing::Values(400, -400),
                         [](const auto& days) { return days.param > 0 ? "forward" : "back"; });

// `play` makes one allocation fail, and says whether it came as far as that one.
void fail_each_allocation(const std::function<bool(size_t failing)>& play) {
#ifdef __SANITIZE_THREAD__
  GTEST_SKIP() << "TSan keeps operator new for itself";
#endif
  size_t failing = 0;
  for (bool reached = true; reached && !::testing::Test::HasFailure(); failing += reached) {
    SCOPED_TRACE("allocation " + std::to_string(failing));
    reached = play(failing);
  }
  EXPECT_GT(failing, 10);
  ::testing::Test::RecordProperty("allocations", failing);
}

// What goes on while memory runs out.
enum class Scene : uint8_t { proxied, resumed, passed_through, reloaded };

// The first, the second and so on to the last of the front's allocations in a scene fails: alone,
// or with all that follow it for a time.
class Allocation : public ::testing::TestWithParam<std::tuple<Scene, bool>> {
 protected:
  bool play(size_t failing) {
    const auto [scene, lasting] = GetParam();
    const bool passes = scene == Scene::passed_through || scene == Scene::reloaded;
    World world(1, {.workers = passes ? 2U : 1U,
                    .passthrough = passes ? std::optional(Forward::nat) : std::nullopt});
    Configuration& configuration = world.configuration;
    configuration.access_log = true;
    configuration.packets_per_key = 10;
    configuration.admission.retry = scene == Scene::proxied ? Retry::always : Retry::never;
    world.reload();

    Trip trip{.passed_through = scene == Scene::passed_through,
              .version = wire::Version::v1,
              .long_hello = true,
              .orders = {{.upload_size = 3000,
                          .download_size = 30'000,
                          .framing = Order::Framing::chunks,
                          .pause = 5ms}}};
    if (scene == Scene::resumed) {
      const Visitor& earlier = world.visit(fetch());
      EXPECT_TRUE(world.serves(earlier));
      trip = fetch();
      trip.ticket = earlier.ticket;
    }
    Visitor& visitor = world.visit(trip);
    if (scene == Scene::reloaded) world.run_until([&] { return visitor.confirmed; });

    Shortage& shortage = world.front().shortage;
    shortage = {.to_grant = failing, .to_refuse = lasting ? SIZE_MAX : 1};
    if (scene == Scene::reloaded) {
      configuration.secrets.insert(configuration.secrets.begin(), crypto::ClusterSecret::random());
      configuration.quic_check = {.host = "example.test", .alpn = {"h3"}};
      world.reload();
      if (shortage.refused == 0) return false;
    }
    if (scene == Scene::proxied) {
      world.run_until([&] { return visitor.confirmed || visitor.done() || shortage.refused > 0; });
      if (shortage.refused == 0) world.rebind(visitor);
    }
    world.run_until([&] { return visitor.done() || shortage.refused > 0; });
    world.run_for(20ms);
    shortage.to_refuse = 0;
    if (shortage.refused == 0) {
      EXPECT_TRUE(visitor.satisfied());
      EXPECT_EQ(world.metric("resumptions_total"), scene == Scene::resumed);
      EXPECT_EQ(world.metric("migrations_total") * world.metric("key_updates_total") > 0,
                scene == Scene::proxied);
      return false;
    }

    if (!world.serves(visitor)) {
      ++errors;
      EXPECT_GT(drops(world, "no_memory") + world.metric("closed_connections_total", "memory") +
                    world.metric("proxy_failures_total", "no_resources") +
                    world.metric("refused_flows_total", "no_memory"),
                0);
    }
    EXPECT_TRUE(world.serves(world.visit(fetch(1000, passes))));
    world.expect_nothing_left();
    return true;
  }

  size_t errors = 0;
};

TEST_P(Allocation, ThatFailsCostsAtMostItsOwnConnectionAndIsCounted) {
  fail_each_allocation([this](size_t failing) { return play(failing); });
  RecordProperty("errors", errors);
}

std::string name_of(const ::testing::TestParamInfo<Allocation::ParamType>& info) {
  constexpr std::array kScenes = {"proxied", "resumed", "passed_through", "reloaded"};
  const auto [scene, lasting] = info.param;
  return std::string(kScenes[static_cast<size_t>(scene)]) + (lasting ? "_lasting" : "_once");
}

INSTANTIATE_TEST_SUITE_P(Exhaustion, Allocation,
                         ::testing::Combine(::testing::Values(Scene::proxied, Scene::resumed,
                                                              Scene::passed_through,
                                                              Scene::reloaded),
                                            ::testing::Bool()),
                         name_of);

// The same for a TCP client, and for the other kinds of backend.
struct Crossing {
  const char* name;
  bool from_http2;
  balancer::Protocol backends;
};

void PrintTo(const Crossing& crossing, std::ostream* out) {
  *out << crossing.name;
}

class TcpAllocation : public ::testing::TestWithParam<Crossing> {
 protected:
  static bool play(size_t failing) {
    const Crossing& crossing = GetParam();
    const bool to_http3 = crossing.backends == balancer::Protocol::http3;
    World world(1, {.workers = 1,
                    .passthrough = to_http3 ? std::optional(Forward::nat) : std::nullopt,
                    .http3_backends = to_http3,
                    .tcp = true});
    world.configuration.backends = crossing.backends;
    world.reload();
    Shortage& shortage = world.front().shortage;
    const auto is_served = [&] {
      world.visit_over_tcp(crossing.from_http2, {{.upload_size = 3000, .download_size = 30'000}});
      const auto is_done = [&] { return world.tcp_visitors.back().done(); };
      world.run_until([&] { return is_done() || shortage.refused > 0; });
      world.run_for(20ms);
      shortage.to_refuse = 0;
      EXPECT_TRUE(world.run_until(is_done)) << "a request never ended";
      return world.orders.back().outcome == Order::Outcome::whole;
    };
    shortage = {.to_grant = failing, .to_refuse = 1};
    EXPECT_TRUE(is_served() || shortage.refused > 0);
    if (shortage.refused == 0) return false;
    EXPECT_TRUE(is_served());
    world.expect_nothing_left();
    return true;
  }
};

TEST_P(TcpAllocation, ThatFailsCostsAtMostItsOwnConnection) {
  fail_each_allocation(play);
}

INSTANTIATE_TEST_SUITE_P(
    Exhaustion, TcpAllocation,
    ::testing::Values(Crossing{"http2_to_http2", true, balancer::Protocol::http2},
                      Crossing{"http1_to_http3", false, balancer::Protocol::http3}),
    ::testing::PrintToStringParamName());

}  // namespace
}  // namespace quicedge::simulation
