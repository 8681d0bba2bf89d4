#include <gtest/gtest.h>

#include <map>
#include <random>

#include "balancer/health_scheduler.h"
#include "balancer/maglev.h"
#include "balancer/path.h"
#include "balancer/picker.h"
#include "balancer/pool_set.h"
#include "balancer/route_table.h"

namespace quicedge::balancer {
namespace {

using namespace std::chrono_literals;
using wire::ServerAddress;
using Kind = RouteTable::ConnectionMatch::Kind;
using Strings = std::vector<std::string>;

Route named(std::string name, Strings hosts, std::string prefix = "/") {
  return {.hosts = std::move(hosts),
          .path_prefix = std::move(prefix),
          .respond = {.body = std::move(name)}};
}

Route passed(std::string name, Strings hosts, Strings alpn) {
  Route route = named(std::move(name), std::move(hosts));
  route.alpn = std::move(alpn);
  route.passthrough = true;
  return route;
}

std::string answer(const RouteTable& table, std::string_view host, std::string_view path = "/") {
  const auto match = table.match_request(host, path, [](const Conditions&) { return true; });
  return match.route != nullptr ? match.route->respond.body : match.host_known ? "404" : "421";
}

bool always(size_t) {
  return true;
}

TEST(Routes, TheMostSpecificHostWinsWhateverTheOrder) {
  const RouteTable table({named("any", {}), named("wide", {"*.example.com"}),
                          named("narrow", {"*.eu.example.com"}),
                          named("exact", {"a.eu.example.com"})});
  EXPECT_EQ(answer(table, "a.eu.example.com"), "exact");
  EXPECT_EQ(answer(table, "b.eu.example.com"), "narrow");
  EXPECT_EQ(answer(table, "eu.example.com"), "wide");
  EXPECT_EQ(answer(table, "x.y.example.com"), "wide");
  for (const char* other : {"example.com", "badexample.com", ".example.com", ""}) {
    EXPECT_EQ(answer(table, other), "any") << other;
  }
}

TEST(Routes, TheLongestPrefixOfWholeSegmentsWinsWithinOneHost) {
  const RouteTable table(
      {named("api", {"a"}, "/api"), named("v2", {"a"}, "/api/v2/"), named("other", {"b"})});
  EXPECT_EQ(answer(table, "a", "/api"), "api");
  EXPECT_EQ(answer(table, "a", "/api?x=/../"), "api");
  EXPECT_EQ(answer(table, "a", "/api/v2"), "api");
  EXPECT_EQ(answer(table, "a", "/api/v2/x"), "v2");
  EXPECT_EQ(answer(table, "a", "/apiary"), "404");
  EXPECT_EQ(answer(table, "c", "/api"), "421");
  EXPECT_EQ(answer(table, "b", "*"), "other");
}

TEST(Routes, TheSameHoldsAmongThousandsOfPaths) {
  std::vector<Route> routes = {named("rest", {}), named("exact", {}, "/70")};
  routes.back().exact_path = true;
  for (int number = 0; number < 2000; ++number) {
    const std::string path = "/" + std::to_string(number);
    routes.push_back(named(path, {}, path));
    routes.push_back(named(path + " deep", {}, path + "/a/"));
  }
  const RouteTable table(routes);
  for (const std::string path : {"/0", "/7", "/71", "/700", "/1999"}) {
    EXPECT_EQ(answer(table, "h", path), path);
    EXPECT_EQ(answer(table, "h", path + "/a"), path);
    EXPECT_EQ(answer(table, "h", path + "/a/b"), path + " deep");
    EXPECT_EQ(answer(table, "h", path + "x"), "rest");
  }
  EXPECT_EQ(answer(table, "h", "/70"), "exact");
  EXPECT_EQ(answer(table, "h", "/70/"), "/70");
}

TEST(Routes, NoSpellingOfAPathSlipsPastItsRoute) {
  const RouteTable table({named("open", {}), named("guarded", {}, "/admin")});
  for (const char* path :
       {"//admin", "/./admin", "/x/../admin", "/../../admin/", "/%61dmin", "/x/%2e%2E/admin",
        "/x/.%2e/admin", "/x%2f..%2Fadmin", "/x\\..\\admin", "/x/..;a=b/admin", "/admin;a=b/x",
        "/admin%2Fx", "/admin/.", "/admin/x/.."}) {
    EXPECT_EQ(answer(table, "h", path), "guarded") << path;
  }
  for (const char* path : {"/admin/..", "/.admin", "/%2561dmin", "/.../admin", "/admin%", "/%-1"}) {
    EXPECT_EQ(answer(table, "h", path), "open") << path;
  }
}

TEST(Paths, ResolvingDotSegmentsKeepsTheRestAsWrittenAndTheMeaningTheSame) {
  EXPECT_EQ(without_dot_segments("/a/../b%20c;p/./d/"), "/b%20c;p/d/");
  EXPECT_EQ(without_dot_segments("/a//b%2Fc/.well-known"), std::nullopt);

  const Strings pieces = {"/", "/", ".", "..", "a", "%2e", "%2F", "%", "2e", "\\", ";", "%3b"};
  std::mt19937 random(5);
  for (int round = 0; round < 20'000; ++round) {
    std::string path = "/";
    for (unsigned n = random() % 9; n > 0; --n) path += pieces[random() % pieces.size()];
    const std::string forwarded = without_dot_segments(path).value_or(path);
    ASSERT_EQ(normalize_path(forwarded), normalize_path(path)) << path;
    ASSERT_EQ(without_dot_segments(forwarded), std::nullopt) << path;
    ASSERT_TRUE(!is_normal_path(path) || normalize_path(path) == path) << path;
  }
}

TEST(Routes, AConnectionIsTerminatedPassedThroughOrUnknownByItsNameAndProtocols) {
  const RouteTable table({named("web", {"*.example.com"}),
                          passed("dns", {"dns.example.com"}, {"doq"}),
                          passed("all", {"raw.example.com"}, {})});
  const auto kind = [&](std::string_view name, const Strings& alpn) {
    return table.match_connection(name, alpn).kind;
  };
  EXPECT_EQ(kind("www.example.com", {"h3-29", "h3"}), Kind::terminate);
  EXPECT_EQ(kind("www.example.com", {"doq"}), Kind::unknown);
  EXPECT_EQ(kind("dns.example.com", {"doq"}), Kind::passthrough);
  EXPECT_EQ(kind("dns.example.com", {"h3"}), Kind::terminate);
  EXPECT_EQ(kind("raw.example.com", {}), Kind::passthrough);
  EXPECT_EQ(kind("", {"h3"}), Kind::unknown);
  EXPECT_EQ(answer(table, "dns.example.com"), "web");
  EXPECT_EQ(answer(table, "raw.example.com"), "421");
}

TEST(ServerAddresses, EachKindParsesAndMistakesDoNot) {
  for (const char* text : {"192.0.2.1:80", "[2001:db8::1]:80", "app_1.example:80", "unix:/a b"}) {
    EXPECT_EQ(ServerAddress::parse(text).value().to_string(), text);
  }
  EXPECT_EQ(ServerAddress::parse("App.Example.:80")->name, "app.example");
  for (const char* text : {"", "app", "app:", "app:0", "app:65536", "http://app:80", "app:80/",
                           "192.0.2:80", "192.0.2.256:80", "::1:80", "unix:", ":80", "a..b:80"}) {
    EXPECT_EQ(ServerAddress::parse(text), std::nullopt) << text;
  }
}

TEST(Picker, RoundRobinSpreadsTurnsByWeightAndSkipsTheUnusable) {
  Picker picker({4, 2, 1, 0});
  std::string turns;
  for (int i = 0; i < 14; ++i) turns += "abcd"[*picker.round_robin(always)];
  EXPECT_EQ(turns, "abacabaabacaba");
  EXPECT_EQ(picker.round_robin([](size_t i) { return i >= 2; }), 2U);
  EXPECT_EQ(picker.round_robin([](size_t i) { return i == 3; }), std::nullopt);
}

TEST(Picker, LeastLoadedFillsServersInProportionToTheirWeights) {
  Picker picker({3, 1, 0});
  std::vector<size_t> load(3);
  for (int i = 0; i < 40; ++i)
    ++load[*picker.least_loaded(always, [&](size_t s) { return load[s]; })];
  EXPECT_EQ(load, (std::vector<size_t>{30, 10, 0}));
}

std::vector<Maglev::Member> ten_servers() {
  std::vector<Maglev::Member> members(10);
  for (size_t i = 0; i < members.size(); ++i) members[i].name = "192.0.2." + std::to_string(i);
  return members;
}

uint64_t key(int number) {
  return stable_hash(wire::as_bytes(std::to_string(number)));
}

TEST(Maglev, SharesFollowWeights) {
  const Maglev table({{"a", 1}, {"b", 3}, {"c", 0}, {"d", 6}});
  std::vector<int> counts(4);
  for (int i = 0; i < 20'000; ++i) ++counts[*table.find(key(i), always)];
  EXPECT_NEAR(counts[0], 2'000, 200);
  EXPECT_NEAR(counts[1], 6'000, 300);
  EXPECT_EQ(counts[2], 0);
  EXPECT_EQ(Maglev({{"a", 0}}).find(1, always), std::nullopt);
}

TEST(Maglev, OrderChangesNothingAndRemovingAServerMovesFewOfTheOthersKeys) {
  const auto all = ten_servers();
  const std::vector reversed(all.rbegin(), all.rend());
  const std::vector nine(all.begin(), all.end() - 1);
  const Maglev before(all), mirrored(reversed), after(nine);
  int moved = 0;
  for (int i = 0; i < 10'000; ++i) {
    const size_t was = *before.find(key(i), always);
    ASSERT_EQ(*mirrored.find(key(i), always), 9 - was);
    moved += was != 9 && after.find(key(i), always) != was;
  }
  EXPECT_LT(moved, 100);
}

TEST(Maglev, AReloadKeepsTheTableOnlyForTheSameMembersAndOneMemberNeedsNone) {
  const Maglev before({{"a"}, {"b"}, {"c"}});
  const Maglev same({{"a"}, {"b"}, {"c"}}, &before);
  const Maglev changed({{"a", 0}, {"b"}, {"c", 0}}, &before);
  for (uint64_t key = 0; key < 100; ++key) {
    EXPECT_EQ(same.find(key, always), before.find(key, always));
    EXPECT_EQ(changed.find(key, always), 1);
  }
  EXPECT_EQ(changed.find(1, [](size_t index) { return index != 1; }), std::nullopt);
}

TEST(Maglev, AnUnusableServersKeysSpreadAndNoOthersMove) {
  const Maglev table(ten_servers());
  std::map<size_t, int> heirs;
  for (int i = 0; i < 10'000; ++i) {
    const size_t was = *table.find(key(i), always);
    const size_t now = *table.find(key(i), [](size_t s) { return s != 4; });
    ASSERT_EQ(was == now, was != 4);
    if (was == 4) ++heirs[now];
    ASSERT_EQ(table.find(key(i), [](size_t s) { return s == 7; }), 7U);
  }
  EXPECT_EQ(heirs.size(), 9U);
}

TEST(Health, TheFirstCheckDecidesAndLaterOnesMustAgreeInARow) {
  Health health;
  std::string verdicts;
  for (const char result : std::string("-+-++--+---")) {
    health.record_check(result == '+' ? std::nullopt : std::optional(CheckFailure{}),
                        {.rise = 2, .fall = 3});
    verdicts += health.is_available() ? 'U' : 'd';
  }
  EXPECT_EQ(verdicts, "ddddUUUUUUd");
  health.forget_checks();
  EXPECT_TRUE(health.is_available());
}

TEST(Pools, AServerThatStaysKeepsItsHealthAndWorkersSeeNewAddresses) {
  const auto pool_of = [](const char* second) {
    return std::make_shared<Pool>(PoolSettings{
        .name = "web",
        .servers = {{*ServerAddress::parse("192.0.2.1:80")}, {*ServerAddress::parse(second)}}});
  };
  PoolSet set(2);
  const auto first = pool_of("192.0.2.2:80");
  set.replace({first}, {});
  first->members_for(0)->servers[0]->health.record_check(CheckFailure{}, {});

  const auto second = pool_of("app.example:80");
  set.replace({second}, {});
  ASSERT_EQ(second->members_for(1)->servers.size(), 1);
  EXPECT_FALSE(second->members_for(1)->servers[0]->health.is_available());
  set.set_addresses("app.example", {{*wire::IpAddress::parse("192.0.2.3")}});
  for (const unsigned worker : {0, 1}) {
    EXPECT_EQ(second->members_for(worker)->servers.back()->label, "192.0.2.3:80");
  }
}

TEST(HealthScheduler, AProbeThatNeverReportsTimesOutAndAReloadKeepsTheSchedule) {
  base::TimerQueue timers;
  const auto pass = [&](base::Duration time) {
    timers.set_now({timers.now().steady + time});
    timers.run_due();
  };
  int probes = 0;
  HealthScheduler scheduler(timers, {}, [&](HealthScheduler::Check&) {
    ++probes;
    return std::make_unique<Probe>();
  });
  PoolSet set(1);
  const auto reload = [&] {
    set.replace({std::make_shared<Pool>(
                    PoolSettings{.servers = {{*ServerAddress::parse("192.0.2.1:80")}},
                                 .health_check = HealthCheck{.interval = 10s, .timeout = 1s}})},
                {});
    scheduler.follow(set.pools());
  };
  reload();
  const Health& health = set.pools()[0].members->servers[0]->health;
  pass(0s);
  EXPECT_TRUE(health.is_available());
  pass(1s);
  EXPECT_FALSE(health.is_available());
  reload();
  pass(8s);
  EXPECT_EQ(probes, 1);
  pass(1s);
  EXPECT_EQ(probes, 2);
}

TEST(Health, FailuresInARowEjectForAWhileAndThenOneMoreIsEnough) {
  const EjectionPolicy policy{.failures = 2, .duration = 10s};
  const base::Instant start;
  Ejection ejection;
  ejection.record_failure(start, policy);
  ejection.record_success();
  ejection.record_failure(start, policy);
  EXPECT_FALSE(ejection.ejected(start));
  ejection.record_failure(start, policy);
  EXPECT_TRUE(ejection.ejected(start + 9s));
  EXPECT_FALSE(ejection.ejected(start + 10s));
  ejection.record_failure(start + 10s, policy);
  EXPECT_TRUE(ejection.ejected(start + 19s));
}

}  // namespace
}  // namespace quicedge::balancer
