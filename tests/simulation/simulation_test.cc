// A seed chooses a layout, the weather, the clients and all that befalls them.
// QUICEDGE_SEEDS=17 runs that seed, and QUICEDGE_SEEDS=1-500 all of those.
// QUICEDGE_TRACE=1 prints each datagram.
#include "tests/simulation/world.h"

namespace quicedge::simulation {
namespace {

using balancer::Protocol;
using Outcome = Order::Outcome;
using Retry = negotiation::AdmissionSettings::Retry;

class Story {
 public:
  explicit Story(uint64_t seed, bool may_use_udp = true)
      : world(seed, draw_layout(Dice(~seed), may_use_udp)) {
    world.weather = {dice_.pick({0U, 2U, 5U, 10U}), dice_.pick({0U, 5U, 20U}),
                     dice_.pick({0U, 5U, 30U}), dice_.pick<base::Duration>({200us, 5ms, 40ms})};
    reload();
    const base::Duration span = 100 * world.weather.delay;
    for (size_t count = 4 + dice_.below(6); count > 0; --count) {
      at(dice_.below(span), [this, span] { arrive(span); });
    }
    for (size_t count = dice_.below(4); count > 0; --count)
      at(dice_.below(span),
         [this, span] { world.visit_over_tcp(dice_.chance(50), draw_orders(span)); });
    for (size_t count = dice_.below(6); count > 0; --count)
      at(dice_.below(2 * span), [this] { reload(); });
    for (size_t count = dice_.below(4); count > 0; --count)
      at(dice_.below(2 * span), [this] { stall(); });
  }

  void tell() {
    while (!events_.empty()) {
      const auto event = events_.extract(events_.begin());
      world.run_for(event.key() - world.now.steady);
      event.mapped()();
    }
    for (Visitor& visitor : world.visitors) {
      world.serves(visitor);
      if (visitor.satisfied() || visitor.trip.deaf || lost_.contains(&visitor)) continue;
      for (const Order* order : visitor.orders) {
        EXPECT_TRUE(order->outcome == Outcome::whole || order->mishap != Order::Mishap::none)
            << "order " << order->number
            << " failed for no good reason: " << visitor.describe(*order);
      }
    }
    for (const TcpVisitor& visitor : world.tcp_visitors) {
      EXPECT_TRUE(world.run_until([&] { return visitor.done(); })) << "a request never ended";
      for (const Order* order : visitor.orders) {
        EXPECT_TRUE(order->outcome == Outcome::whole || order->mishap != Order::Mishap::none)
            << "order " << order->number << " failed over TCP for no good reason";
      }
    }
    EXPECT_GT(std::ranges::count(world.orders, Outcome::whole, &Order::outcome), 0);
    world.expect_nothing_left();
  }

  World world;

 private:
  static Layout draw_layout(Dice dice, bool may_use_udp) {
    using enum balancer::Forward;
    Layout layout{1 + static_cast<unsigned>(dice.below(4)),
                  dice.pick<std::optional<balancer::Forward>>({std::nullopt, nat, nat, dsr, gue}),
                  dice.chance(50), dice.chance(50), dice.chance(50)};
    layout.http3_backends = may_use_udp && layout.passthrough && dice.chance(40);
    layout.tcp = true;
    return layout;
  }

  void at(base::Duration later, std::function<void()> event) {
    events_.emplace(world.now.steady + later, std::move(event));
  }

  size_t draw_size() { return dice_.below(dice_.pick<size_t>({100, 5'000, 50'000, 200'000})); }

  Order draw_order(base::Duration span) {
    using enum Order::Mishap;
    using enum Order::Framing;
    return {dice_.chance(40) ? draw_size() : 0,
            draw_size(),
            dice_.chance(50),
            dice_.pick({length, length, chunks, close}),
            dice_.chance(50) ? dice_.below(span) : 0s,
            dice_.pick<base::Duration>({0s, 0s, span / 10}),
            dice_.chance(85) ? none : dice_.pick({client_cancels, server_breaks_off})};
  }

  std::vector<Order> draw_orders(base::Duration span) {
    std::vector<Order> orders(1 + dice_.below(6));
    std::ranges::generate(orders, [&] { return draw_order(span); });
    return orders;
  }

  // The first client is left in peace but for the weather, so that every seed must serve someone.
  void arrive(base::Duration span) {
    const bool first = world.visitors.empty();
    Trip trip{world.layout.passthrough && dice_.chance(50),
              dice_.chance(30),
              dice_.pick({wire::Version::v1, wire::Version::v2}),
              dice_.chance(40),
              !first && dice_.chance(15),
              dice_.chance(60)};
    if (!first && dice_.chance(50)) trip.ticket = world.visitors.front().ticket;
    trip.orders = draw_orders(span);
    if (first) trip.orders.front().mishap = Order::Mishap::none;
    Visitor& visitor = world.visit(trip);
    for (size_t count = first ? 0 : dice_.below(4); count > 0; --count) {
      at(dice_.below(span), [this, &visitor] { move(visitor); });
    }
  }

  void move(Visitor& visitor) {
    if (visitor.closed) return;
    // QUIC allows no move within the handshake (RFC 9000 §9), and passthrough cannot follow one
    // under an ID that it can neither read nor has seen.
    if (!visitor.confirmed || (visitor.trip.passed_through && !world.layout.shares_secret)) {
      lost_.insert(&visitor);
    }
    if (dice_.chance(30)) visitor.migrate(world.now.steady);
    world.rebind(visitor);
  }

  void reload() {
    using enum balancer::Policy;
    using enum engine::TransportSettings::Congestion;
    using Prefer = negotiation::VersionSets::Prefer;
    Configuration& next = world.configuration;
    next.versions.prefer = dice_.pick({Prefer::client, Prefer::server});
    std::swap(next.versions.acceptable[0], next.versions.acceptable[dice_.below(2)]);
    next.admission.retry = dice_.pick({Retry::automatic, Retry::always});
    next.transport.congestion = dice_.pick({cubic, bbr, reno});
    next.transport.max_streams = dice_.pick({2, 128});
    next.transport.stream_window = dice_.pick({16 << 10, 1 << 20});
    next.transport.connection_window = 2 * next.transport.stream_window;
    next.transport.send_buffer = dice_.pick({32 << 10, 4 << 20});
    next.packets_per_key = dice_.pick({40, 1 << 22});
    next.backends = dice_.pick({Protocol::http1, Protocol::http2});
    if (world.layout.http3_backends && dice_.chance(70)) next.backends = Protocol::http3;
    next.policy = dice_.pick({round_robin, least_requests, client_hash});
    next.listed = dice_.pick<std::array<bool, 2>>({{true, true}, {true, false}, {false, true}});
    next.access_log = dice_.chance(50);
    if (dice_.chance(30))
      next.secrets.insert(next.secrets.begin(), crypto::ClusterSecret::random());
    // Patient enough that no weather takes a server out.
    const balancer::HealthCheck schedule{.interval = 30s, .timeout = 30s, .fall = 100};
    next.quic_check = dice_.pick<std::optional<balancer::HealthCheck>>(
        {std::nullopt, balancer::HealthCheck{schedule}});
    world.reload();
  }

  void stall() {
    auto& workers = world.front().cores;
    workers[dice_.below(workers.size())].stalled_until =
        world.now.steady + dice_.below(20 * world.weather.delay);
  }

  Dice& dice_ = world.dice;
  std::multimap<base::Instant, std::function<void()>> events_;
  std::set<const Visitor*> lost_;  // whose requests may fail
};

auto seeds() {
  const char* wanted = std::getenv("QUICEDGE_SEEDS");
  char* rest = nullptr;
  const uint64_t first = std::strtoull(wanted != nullptr ? wanted : "1-40", &rest, 10);
  return ::testing::Range<uint64_t>(
      first, (*rest == '-' ? std::strtoull(rest + 1, nullptr, 10) : first) + 1);
}

// The seed is in the test's name, which is printed before even a crash.
class Simulation : public ::testing::TestWithParam<uint64_t> {};

TEST_P(Simulation, EveryRequestEndsWholeOrForAReasonAndNothingIsLeft) {
  SCOPED_TRACE("to repeat this, set QUICEDGE_SEEDS=" + std::to_string(GetParam()));
  Story story(GetParam());
  story.tell();
  RecordProperty("requests", story.world.orders.size());
  RecordProperty("whole", std::ranges::count(story.world.orders, Outcome::whole, &Order::outcome));
  RecordProperty("fingerprint", std::to_string(story.world.fingerprint()));
}

INSTANTIATE_TEST_SUITE_P(Seeds, Simulation, seeds(),
                         [](const auto& seed) { return "seed_" + std::to_string(seed.param); });

TEST(Rss, WithEightWorkersUnderOnePercentOfNatDatagramsCrossARing) {
  const auto percent_steered = [](bool knows_rss) {
    World world(1, {.workers = 8, .passthrough = balancer::Forward::nat, .knows_rss = knows_rss});
    for (int i = 0; i < 64; ++i) {
      world.visit({.passed_through = true, .orders = {{.download_size = 20'000}}});
      world.run_for(1ms);
    }
    for (const Visitor& visitor : world.visitors) EXPECT_TRUE(world.serves(visitor));
    return 100 * world.metric("steered_packets_total") / world.metric("received_packets_total");
  };
  const double blind = percent_steered(false), knowing = percent_steered(true);
  fmt::print("{:.2f}% of datagrams crossed a ring, and {:.0f}% without the hash\n", knowing, blind);
  EXPECT_LT(knowing, 1);
  EXPECT_GT(blind, 40);
}

TEST(Seed, RepeatsEveryFrameAtItsTimeAndSize) {
  const auto fingerprint = [](uint64_t seed) {
    Story story(seed, /*may_use_udp=*/false);  // since the kernel may delay a datagram
    story.tell();
    return story.world.fingerprint();
  };
  const uint64_t first = fingerprint(1);
  EXPECT_NE(fingerprint(2), first);
  EXPECT_EQ(fingerprint(1), first);
}

}  // namespace
}  // namespace quicedge::simulation
