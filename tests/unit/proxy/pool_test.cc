// Connections, retries, timeouts, health, reloads and the access log.
#include <sys/resource.h>

#include <fstream>
#include <set>

#include "tests/unit/proxy/rig.h"

namespace quicedge::proxy {
namespace {

class Pools : public Rig {
 protected:
  // One whole GET on a connection.
  void serve(Peer& peer, FakeClient& client, std::string_view response = kOk) {
    peer.read_through();
    peer.send(response);
    EXPECT_TRUE(await(client).finished && client.body == "ok");
  }
  Peer serve_at(Origin& server, http::Request request = get()) {
    FakeClient& client = start(std::move(request));
    Peer peer = server.accept();
    serve(peer, client);
    return peer;
  }
  double up(const Origin& server) { return metric("backend_up web " + server.address.to_string()); }
  void add(const Origin& server) { pool().servers.push_back({server.address}); }

  Origin other{*this};
};

TEST_F(Pools, AConnectionIsKeptAliveUntilItHasBeenIdleTooLong) {
  Peer peer = serve_at(origin);
  serve(peer, start(get()));
  EXPECT_EQ(metric("backend_connections_reused_total"), 1);
  skip(31s);
  EXPECT_EQ(peer.read_to_close(), "");
}

TEST_F(Pools, AConnectionThatCouldBeOutOfStepIsNotReused) {
  for (const std::string& response :
       {std::string(kOk) + "HTTP/1.1 200 Stray\r\n\r\n",
        std::string("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok"),
        std::string("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok")}) {
    FakeClient& client = start(get());
    Peer peer = origin.accept();
    serve(peer, client, response);
    EXPECT_EQ(peer.read_to_close(), "");
  }
  Peer idle = serve_at(origin);
  idle.send("HTTP/1.1 408 Timeout\r\n\r\n");
  EXPECT_EQ(idle.read_to_close(), "");
}

TEST_F(Pools, ACancelledRequestFreesItsConnectionOrNeverOpensOne) {
  start(get()).exchange.reset();
  settle();
  EXPECT_FALSE(origin.has_caller());
  FakeClient& client = start(get());
  Peer peer = origin.accept();
  peer.read_through();
  client.exchange.reset();
  EXPECT_EQ(peer.read_to_close(), "");
  EXPECT_EQ(metric("http_requests_cancelled_total"), 2);
  EXPECT_EQ(metric("http_requests_active"), 0);
}

TEST_F(Pools, ServersMayBeIpv6OrUnixSockets) {
  Origin six(*this, "[::1]:0");
  Origin local(*this, "unix:" + (folder / "socket").string());
  pool().servers = {{six.listen().address}, {local.listen().address}};
  serve_at(six);
  serve_at(local);
}

TEST_F(Pools, AGetThatMeetsAClosingIdleConnectionGoesAgainAndBlamesNobody) {
  pool().http.retries = 0;
  Peer idle = serve_at(origin);
  FakeClient& client = start(get());
  idle.read_through();
  idle.close();
  Peer fresh = origin.accept();
  serve(fresh, client);
  EXPECT_EQ(metric("backend_failures_total web " + origin.address.to_string()), 0);
}

TEST_F(Pools, APostOfWhichNothingWasSentGoesToTheNextServer) {
  pool().servers = {{other.address}, {origin.address}};
  FakeClient& client = start(post({{"content-length", "4"}}));
  client.upload("body");
  client.exchange->on_end({});
  Peer peer = origin.accept();
  serve(peer, client);
  EXPECT_EQ(peer.read(4), "body");
  EXPECT_EQ(metric("proxy_retries_total"), 1);
}

TEST_F(Pools, ARequestThatWasSentGoesAgainOnlyIfItIsIdempotentAndStillHeld) {
  add(other.listen());
  const auto is_sent_again = [&](const char* method, size_t size) {
    apply();
    FakeClient& client = start(post({{"content-length", std::to_string(size)}}, method));
    client.upload(std::string(size, 'x'));
    client.exchange->on_end({});
    Peer first = origin.accept();
    const std::string head = first.read_through();
    first.read(size);
    first.close();
    turn_until([&] { return client.ended() || other.has_caller(); });
    if (client.ended()) return client.status != 502;
    EXPECT_EQ(other.accept().read(head.size() + size), head + std::string(size, 'x'));
    EXPECT_EQ(client.released, size);
    await(client);
    return true;
  };
  pool().ejection.failures = 0;
  EXPECT_TRUE(is_sent_again("PUT", 1'000));
  EXPECT_FALSE(is_sent_again("PUT", 100'000));
  EXPECT_FALSE(is_sent_again("POST", 1'000));
  EXPECT_FALSE(is_sent_again("PATCH", 1));
}

TEST_F(Pools, RefusalGives502AndAPoolWithNoServerInUse503) {
  pool().servers = {{other.address}};
  EXPECT_EQ(await(start(get())).status, 502U);
  pool().servers[0].weight = 0;
  apply();
  EXPECT_EQ(await(start(get())).status, 503U);
}

TEST_F(Pools, RunningOutOfDescriptorsGives503AndBlamesNoServer) {
  apply();
  rlimit before{};
  getrlimit(RLIMIT_NOFILE, &before);
  const rlimit few{.rlim_cur = 3, .rlim_max = before.rlim_max};
  FakeClient& client = start(get());
  setrlimit(RLIMIT_NOFILE, &few);
  settle();
  setrlimit(RLIMIT_NOFILE, &before);
  EXPECT_EQ(client.status, 503U);
  EXPECT_EQ(metric("backend_failures_total web " + origin.address.to_string()), 0);
}

TEST_F(Pools, AServerThatNeverAcceptsGives504) {
  pool().servers = {{other.listen(0).address}};
  start(get());  // fills the backlog, after which Linux ignores SYNs
  turn_until([&] { return other.has_caller(); });
  FakeClient& client = start(get());
  skip(4s);
  EXPECT_FALSE(client.ended());
  skip(2s);
  EXPECT_EQ(client.status, 504U);
  EXPECT_EQ(metric("proxy_failures_total connect_timeout"), 1);
}

TEST_F(Pools, SilenceGives504ForTheServer408ForTheClientAndAResetInMidBody) {
  pool().http.response_timeout = 20s;
  FakeClient& unanswered = start(get());
  Peer first = origin.accept();
  FakeClient& unfinished = start(post());
  Peer second = origin.accept();
  FakeClient& stalled = start(get());
  Peer third = origin.accept();
  third.send(kOk.substr(0, kOk.size() - 1));
  skip(19s);
  EXPECT_FALSE(unanswered.ended());
  skip(2s);
  EXPECT_EQ(unanswered.status, 504U);
  EXPECT_FALSE(unfinished.ended() || stalled.ended());
  skip(40s);
  EXPECT_EQ(unfinished.status, 408U);
  EXPECT_TRUE(stalled.aborted);
}

TEST_F(Pools, AFailingServerIsEjectedAndUsedAgainLater) {
  add(other);
  pool().http.keepalive_connections = 0;
  for (int i = 0; i < 20; ++i) serve_at(origin);
  EXPECT_EQ(metric("proxy_failures_total connect_failed"), 3);
  EXPECT_EQ(up(other), 0);
  other.listen();
  skip(11s);
  start(get());
  start(get());
  EXPECT_TRUE(other.accept().read_through().starts_with("GET"));
}

TEST_F(Pools, TheOnlyServerIsTriedEvenWhileItIsEjected) {
  pool().servers = {{other.address}};
  for (int i = 0; i < 4; ++i) EXPECT_EQ(await(start(get())).status, 502U);
  serve_at(other.listen());
  EXPECT_EQ(up(other), 1);
}

TEST_F(Pools, LeastRequestsAvoidsTheBusyServer) {
  add(other.listen());
  pool().policy = balancer::Policy::least_requests;
  start(get());
  Peer busy = origin.accept();
  Peer free = serve_at(other);
  for (int i = 0; i < 4; ++i) serve(free, start(get()));
}

TEST_F(Pools, AClientsAddressAloneChoosesItsServer) {
  add(other.listen());
  pool().policy = balancer::Policy::client_hash;
  std::set<std::pair<int, bool>> choices;
  std::set<bool> used;
  std::vector<Peer> peers;
  for (int i = 0; i < 90; ++i) {
    http::Request request = get();
    request.client.address.octets[15] = i % 30;
    request.client.port = i;
    start(request);
    turn_until([&] { return origin.has_caller() || other.has_caller(); });
    const bool first = origin.has_caller();
    peers.push_back((first ? origin : other).accept());
    choices.emplace(i % 30, first);
    used.insert(first);
  }
  EXPECT_EQ(choices.size(), 30U);
  EXPECT_EQ(used.size(), 2U);
}

TEST_F(Pools, ActiveChecksTakeAServerOutAndBringItBack) {
  pool().health_check = {.interval = 10ms, .timeout = 1h, .rise = 1, .fall = 1, .path = "/ok"};
  apply();
  Peer check = origin.accept();
  EXPECT_TRUE(check.read_through().starts_with(
      "GET /ok HTTP/1.1\r\nHost: " + origin.address.to_string() + "\r\n"));
  check.send("HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 500 Unwell\r\n\r\n");
  turn_until([&] { return up(origin) == 0; });
  check = origin.accept();
  apply();
  EXPECT_EQ(await(start(get())).status, 503U);
  check.send(kOk);
  turn_until([&] { return up(origin) == 1; });
  check = origin.accept();
  serve_at(origin);
}

TEST_F(Pools, ACheckThatGetsNoAnswerFailsAndAReloadWithoutChecksForgetsIt) {
  pool().health_check = {.timeout = 10ms};
  apply();
  turn_until([&] { return up(origin) == 0; });
  pool().health_check.reset();
  apply();
  turn_until([&] { return up(origin) == 1; });
}

TEST_F(Pools, ANameIsFollowedAsItComesToResolveAndThenMoves) {
  const std::string port = std::to_string(origin.address.endpoint.port);
  Origin moved(*this, "127.0.0.2:" + port);
  pool().servers = {{*wire::ServerAddress::parse("app.test:" + port)}};
  pool().resolve_interval = 5ms;
  EXPECT_EQ(await(start(get())).status, 503U);
  set_addresses({origin.address.endpoint.address});
  turn_until([&] { return up(origin) == 1; });
  Peer old = serve_at(origin);
  set_addresses({moved.listen().address.endpoint.address});
  turn_until([&] { return up(moved) == 1; });
  set_addresses({});
  apply();
  serve_at(moved);
  EXPECT_EQ(up(origin), -1);
}

TEST_F(Pools, AReloadKeepsIdleConnectionsAndLetsRequestsInFlightEnd) {
  FakeClient& first = start(get());
  Peer peer = origin.accept();
  serve(peer, first);
  first.exchange.reset();
  apply();
  FakeClient& client = start(get());
  settle();
  settings = {.routes = {{.respond = {410}}}};
  apply();
  EXPECT_EQ(start(get()).status, 410U);
  serve(peer, client);
  client.exchange.reset();
  EXPECT_EQ(peer.read_to_close(), "");
}

class Logs : public Pools {
 protected:
  std::vector<std::string> lines(size_t count, const char* name = "log") {
    std::vector<std::string> read;
    turn_until([&] {
      read.clear();
      std::ifstream file(folder / name);
      for (std::string line; std::getline(file, line) && !file.eof();) read.push_back(line);
      return read.size() >= count;
    });
    return read;
  }
};

std::string without_id(const std::string& line) {
  return line.substr(0, line.find(R"("request_id")"));
}

TEST_F(Logs, BothFormatsEscapeTheClientsTextAndAReloadReopensTheFile) {
  access_log = {.path = folder / "log"};
  const http::Request hostile = get("/\"\n", {{"user-agent", "a\\\x1b\xff"}});
  start(hostile);
  EXPECT_EQ(
      without_id(lines(1)[0]),
      R"({"time":"1994-11-06T08:49:37.000Z","client":"192.0.2.7:50000","version":"0x00000001",)"
      R"("sni":null,"method":"GET","authority":"example.test","path":"/\u0022\u000A",)"
      R"("status":400,"bytes_received":0,"bytes_sent":16,"seconds":0.000000,)"
      R"("early_data":false,"tries":0,"pool":null,"server":null,"error":null,)"
      R"("referer":null,"user_agent":"a\u005C\u001B\u00FF","protocol":"HTTP/3.0",)"
      R"--("route":"(none)",)--");

  std::filesystem::rename(folder / "log", folder / "old");
  access_log->format = AccessLogSettings::Format::combined;
  apply();
  start(hostile);
  start(get()).exchange.reset();
  const std::string start = "192.0.2.7 - - [06/Nov/1994:08:49:37 +0000] ";
  EXPECT_EQ(lines(2), (std::vector{start + R"("GET /\x22\x0A HTTP/3.0" 400 16 "-" "a\x5C\x1B\xFF")",
                                   start + R"("GET / HTTP/3.0" 499 0 "-" "-")"}));
}

TEST_F(Logs, AFileThatCannotGrowLosesCountedLinesAndLaterHoldsOnlyWholeOnes) {
  route() = {.respond = {200, "ok"}};
  access_log = {.path = folder / "log"};
  start(get());
  const std::string line = lines(1)[0];

  rlimit before{};
  getrlimit(RLIMIT_FSIZE, &before);
  const rlimit full{.rlim_cur = line.size() * 3 / 2, .rlim_max = before.rlim_max};
  setrlimit(RLIMIT_FSIZE, &full);
  for (int i = 0; i < 10; ++i) start(get());
  turn_until([&] { return metric("access_log_lost_lines_total") == 9; });
  setrlimit(RLIMIT_FSIZE, &before);
  start(get());
  for (const std::string& each : lines(3)) {
    EXPECT_EQ(without_id(each), without_id(line));
    EXPECT_EQ(each.size(), line.size());
  }
  EXPECT_EQ(metric("http_requests_total 2xx"), 12);
}

TEST_F(Logs, AFileThatCannotBeReopenedStaysInUseAndDoesNotStopAReload) {
  access_log = {.path = folder / "log"};
  apply();
  std::filesystem::rename(folder / "log", folder / "old");
  std::filesystem::create_directory(folder / "log");
  route() = {.respond = {410}};
  apply();
  start(get());
  EXPECT_NE(lines(1, "old")[0].find(R"("status":410)"), std::string::npos);
}

TEST_F(Logs, ANewFileThatCannotBeOpenedChangesNothing) {
  apply();
  settings = {};
  access_log = {.path = folder / "absent" / "log"};
  EXPECT_THROW(apply(), std::runtime_error);
  EXPECT_EQ(up(origin), 1);
}

}  // namespace
}  // namespace quicedge::proxy
