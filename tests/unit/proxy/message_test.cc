// Requests and responses on their way between the two protocols.
#include <random>

#include "http/fields.h"
#include "http/h1/response_parser.h"
#include "http/h1/websocket.h"
#include "tests/unit/proxy/rig.h"

namespace quicedge::proxy {
namespace {

using Messages = Rig;
using namespace std::literals;

constexpr std::string_view kOwnFields =
    "X-Forwarded-For: 192.0.2.7\r\nX-Forwarded-Proto: https\r\n"
    "Forwarded: for=192.0.2.7;proto=https\r\nVia: 3 quicedge\r\n";

bool has(const std::string& text, std::string_view part) {
  return text.find(part) != std::string::npos;
}

TEST_F(Messages, FieldsAreTranslatedAndWhatTheClientClaimsAboutItselfIsReplaced) {
  http::Fields fields = {{"cookie", "a=1"}, {"accept", "x"}, {"cookie", "b=2"},
                         {"accept", "y"},   {"my_own", ""},  {"host", "example.test:8443"}};
  for (const char* name : {"x-forwarded-for", "x_forwarded_for", "x-forwarded-host", "forwarded",
                           "x-real-ip", "client-cert", "client_cert-chain", "te", "content_length",
                           "transfer-encoding", "proxy-authorization"}) {
    fields.add(name, "forged");
  }
  http::Request request = get("/a%2Fb//../c?q=%20", fields);
  request.authority = "Example.Test:8443";
  start(request);
  EXPECT_EQ(origin.accept().read_through(),
            "GET /a%2Fb//../c?q=%20 HTTP/1.1\r\nHost: Example.Test:8443\r\naccept: x\r\n"
            "accept: y\r\nmy_own: \r\ncookie: a=1; b=2\r\n"s.append(kOwnFields) +
                "\r\n");
}

TEST_F(Messages, EarlyDataACertificateAndAnIpv6ClientAreMadeKnown) {
  http::Request request = get();
  request.early_data = true;
  request.client_certificate = {1, 2, 3, 4};
  request.client = *wire::Endpoint::parse("[2001:db8::7]:1");
  start(request);
  const std::string head = origin.accept().read_through();
  for (const char* line : {"\nEarly-Data: 1\r", "\nClient-Cert: :AQIDBA==:\r",
                           "\nX-Forwarded-For: 2001:db8::7\r", "for=\"[2001:db8::7]\";"}) {
    EXPECT_TRUE(has(head, line)) << head;
  }
}

TEST_F(Messages, ARouteSetsAndRemovesFieldsBothWays) {
  route().rules.request_headers = {.set = {{"host", "inner"}, {"x-key", "ours"}},
                                   .remove = {"via", "a"}};
  route().rules.response_headers = {.set = {{"x-frame", "deny"}}, .remove = {"server"}};
  FakeClient& client = start(get("/", {{"x-key", "theirs"}, {"x_key", "theirs"}, {"a", "1"}}));
  Peer peer = origin.accept();
  const std::string head = peer.read_through();
  EXPECT_TRUE(has(head, "\r\nHost: inner\r\n") && has(head, "\r\nx-key: ours\r\n")) << head;
  EXPECT_FALSE(has(head, "theirs") || has(head, "Via") || has(head, "a: 1")) << head;
  peer.send("HTTP/1.1 204 \r\nServer: x\r\nX-Frame: allow\r\n\r\n");
  EXPECT_EQ(await(client).fields, "x-frame: deny\n");
}

TEST_F(Messages, DotSegmentsThatChoseTheRouteAreResolvedForTheBackend) {
  settings.routes.push_back({.path_prefix = "/admin", .respond = {403}});
  EXPECT_EQ(start(get("/x/%2e%2e/admin")).status, 403U);
  start(get("/admin/..%2Fa%20b?x=/../"));
  EXPECT_EQ(origin.accept().read_through("\r\n"), "GET /a%20b?x=/../ HTTP/1.1\r\n");
}

TEST_F(Messages, MalformedRequestsAreRefusedAndReachNoBackend) {
  const auto with = [](std::string http::Request::* part, std::string value) {
    http::Request request = get();
    request.*part = std::move(value);
    return request;
  };
  std::vector<http::Request> requests = {
      get("/", {{"content-length", "5"}}), get("/", {{"host", "other.test"}}),
      post({{"content-length", "1"}, {"content-length", "2"}}), with(&http::Request::scheme, "ftp"),
      with(&http::Request::protocol, "websocket")};
  for (const std::string& bad : {"\r\nx: y"s, "\n"s, "\0"s, "\x7f"s}) {
    requests.push_back(get("/", {{"a", "b" + bad}}));
    requests.push_back(get("/", {{"a" + bad, "b"}}));
    requests.push_back(get("/" + bad));
  }
  for (const char* name : {"", "A", "a b", "a:"}) requests.push_back(get("/", {{name, "b"}}));
  for (const char* path : {"", "a", "*", "/a b", "/#a", "http://a/"}) requests.push_back(get(path));
  for (const char* method : {"", "GET /", "connect", "head"}) {
    requests.push_back(with(&http::Request::method, method));
  }
  for (const char* host : {"", "u@h", "h/", "h h", "h:x", "h:1:2", "h:65536", "[::1", "[x]"}) {
    requests.push_back(with(&http::Request::authority, host));
  }
  for (const char* length : {"", "+1", "-1", "1,1", "0x1", "99999999999999999999"}) {
    requests.push_back(post({{"content-length", length}}));
  }
  for (size_t i = 0; i < requests.size(); ++i) EXPECT_EQ(start(requests[i]).status, 400U) << i;

  EXPECT_EQ(start(with(&http::Request::method, "CONNECT")).status, 501U);
  http::Request oversized = get();
  oversized.refusal = 431;
  EXPECT_EQ(start(oversized).status, 431U);
  settle();
  EXPECT_FALSE(origin.has_caller());
}

TEST_F(Messages, MaxForwardsCountsDownAndEndsHereAtZero) {
  http::Request request = get("*", {{"max-forwards", "0"}});
  request.method = "OPTIONS";
  EXPECT_EQ(start(request).status, 200U);
  request.fields = {{"max-forwards", "2"}};
  start(request);
  EXPECT_TRUE(has(origin.accept().read_through(), "max-forwards: 1\r\n"));
}

TEST_F(Messages, AFixedResponseKeepsWithinTheClientsRoomAndHeadGetsNoBody) {
  route() = {.respond = {200, "0123456789"}};
  FakeClient& slow = start(get(), 4);
  EXPECT_EQ(slow.body, "0123");
  slow.room = 100;
  slow.exchange->on_send_room();
  EXPECT_TRUE(slow.finished && slow.body == "0123456789");
  const FakeClient& head = start(post({}, "HEAD"));
  EXPECT_TRUE(head.finished && head.body.empty() && has(head.fields, "content-length: 10\n"));
  EXPECT_EQ(metric("http_requests_total 2xx"), 2);
  EXPECT_EQ(metric("http_request_duration_seconds"), 2);
}

TEST_F(Messages, AGetWhoseEndComesLateGetsNoFramingAndAnEmptyPostSaysZero) {
  FakeClient& client = start(post({}, "GET"));
  settle();
  client.exchange->on_end({});
  Peer first = origin.accept();
  EXPECT_TRUE(first.read_through().ends_with(std::string(kOwnFields) + "\r\n"));
  http::Request empty = post();
  empty.ended = true;
  start(empty);
  EXPECT_TRUE(origin.accept().read_through().ends_with("\r\nContent-Length: 0\r\n\r\n"));
}

TEST_F(Messages, AnUploadWithoutALengthGoesInChunksWithItsTrailers) {
  FakeClient& client = start(post());
  Peer peer = origin.accept();
  EXPECT_TRUE(peer.read_through().ends_with("\r\nTransfer-Encoding: chunked\r\n\r\n"));
  client.upload("0123456789abcdefg");
  client.upload("");
  client.exchange->on_end({{"x-sum", "1"}, {"x-forwarded-for", "forged"}, {"host", "forged"}});
  EXPECT_EQ(peer.read_through(), "11\r\n0123456789abcdefg\r\n0\r\nx-sum: 1\r\n\r\n");
  EXPECT_EQ(client.released, 17U);
}

TEST_F(Messages, ABackendNeverHasAWholeRequestWhoseLengthWasALie) {
  for (const bool too_long : {true, false}) {
    FakeClient& client = start(post({{"content-length", too_long ? "4" : "5"}}));
    Peer peer = origin.accept();
    peer.read_through();
    client.upload("1234");
    settle();
    too_long ? client.upload("5") : client.exchange->on_end({});
    EXPECT_EQ(await(client).status, 400U);
    EXPECT_EQ(peer.read_to_close(), too_long ? "123" : "1234");
  }
}

struct Shape {
  std::string wire;
  std::string seen;  // status|fields|body|trailers
  bool closes = false;
};

TEST_F(Messages, EveryShapeOfResponseArrivesTheSameWholeOrByteByByte) {
  const std::string chunked = "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n";
  const std::vector<Shape> shapes = {
      {std::string(kOk), "200|content-length: 2\n|ok|"},
      {chunked + "0\r\n\r\n", "200|||"},
      {chunked + "1\r\na\r\n00B;x=\"y\"\r\n0123456789\n\r\n0;z\r\nX-Sum: 1\r\nTE: x\r\n\r\n",
       "200||a0123456789\n|x-sum: 1\n"},
      {"HTTP/1.0 200 OK\r\n\r\nto the end", "200||to the end|", true},
      {"HTTP/1.1 200 OK\r\n\r\n", "200|||", true},
      {"HTTP/1.1 200\r\nContent-Length: 1, 1\r\nContent-Length: 1\r\n\r\na",
       "200|content-length: 1\n|a|"},
      {"HTTP/1.1 404 Not Found\nA: b\nContent-Length: 0\n\n", "404|a: b\ncontent-length: 0\n||"},
      {"HTTP/1.1 204 No Content\r\nContent-Length: 7\r\n\r\n", "204|||"},
      {"HTTP/1.1 304 Not Modified\r\nContent-Length: 7\r\n\r\n", "304|content-length: 7\n||"},
      {"HTTP/1.1 204 \r\nA:  one\r\n  two \r\nSet-Cookie: a\r\nSet-Cookie: b\r\nE:\r\n\r\n",
       "204|a: one two\nset-cookie: a\nset-cookie: b\ne: \n||"},
      {"HTTP/1.1 204 \r\nX-Hop: 1\r\nConnection: X-hop, close\r\nKeep-Alive: a\r\nUpgrade: "
       "h2\r\n\r\n",
       "204|||"},
  };
  pool().http.keepalive_connections = 0;
  for (const Shape& shape : shapes) {
    for (const size_t step : {shape.wire.size(), size_t{1}}) {
      FakeClient& client = start(get());
      Peer peer = origin.accept();
      peer.read_through();
      for (size_t at = 0; at < shape.wire.size(); at += step) {
        EXPECT_FALSE(client.ended()) << shape.wire;
        peer.send(shape.wire.substr(at, step));
        settle();
      }
      if (shape.closes) peer.close();
      EXPECT_TRUE(await(client).finished) << shape.wire;
      EXPECT_EQ(std::to_string(client.status) + "|" + client.fields + "|" + client.body + "|" +
                    client.trailers,
                shape.seen);
    }
  }
}

TEST_F(Messages, InterimResponsesPassAndTheAnswerToHeadHasNoBody) {
  http::Request request = get();
  request.method = "HEAD";
  FakeClient& client = start(request);
  Peer peer = origin.accept();
  peer.send(
      "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
      "HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n");
  EXPECT_TRUE(await(client).finished);
  EXPECT_EQ(client.interim, (std::vector{100U, 103U}));
  EXPECT_EQ(client.fields, "content-length: 99999999999\n");
}

TEST_F(Messages, AResponseCutAtAnyByteIsNeverPassedOffAsWhole) {
  for (const std::string_view whole :
       {kOk, std::string_view("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
                              "2\r\nok\r\n0\r\nA: b\r\n\r\n")}) {
    for (size_t size = 0; size < whole.size(); ++size) {
      FakeClient& client = start(get());
      Peer peer = origin.accept();
      peer.read_through();
      peer.send(whole.substr(0, size));
      peer.close();
      EXPECT_TRUE(await(client).aborted || client.status == 502) << size;
    }
  }
  FakeClient& client = start(get());
  Peer peer = origin.accept();
  peer.read_through();
  peer.send("HTTP/1.0 200 OK\r\n\r\nends with a reset");
  peer.reset();
  EXPECT_TRUE(await(client).aborted);
}

TEST_F(Messages, AResponseWithDoubtfulFramingGets502OrAReset) {
  const std::string ok = "HTTP/1.1 200 OK\r\n";
  const std::string chunked = ok + "Transfer-Encoding: chunked\r\n";
  for (const std::string& bad :
       {"SSH-2.0"s, "HTTP/1.1 099 x\r\n\r\n"s, "HTTP/1.1 101 x\r\nUpgrade: a\r\n\r\n"s,
        ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\n", ok + "Content-Length: -1\r\n\r\n",
        chunked + "Content-Length: 1\r\n\r\n", ok + "Transfer-Encoding: gzip\r\n\r\n",
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"s,
        ok + "Content-Length\v: 1\r\n\r\n", ok + "A: b\rc\r\n\r\n", chunked + "\r\n1 2\r\n",
        ok + "A: b\0c\r\n\r\n"s, ok + "A: " + std::string(70'000, 'a'), chunked + "\r\nzz\r\n",
        chunked + "\r\n1\r\nabc\r\n", chunked + "\r\nfffffffffffffffff\r\n",
        chunked + "\r\n0\r\nA: " + std::string(70'000, 'a')}) {
    FakeClient& client = start(get());
    Peer peer = origin.accept();
    peer.send(bad);
    EXPECT_TRUE(await(client).aborted || client.status == 502) << bad.substr(0, 80);
    EXPECT_EQ(metric("proxy_failures_total server_timeout"), 0);
  }
}

TEST_F(Messages, ASlowClientStopsTheBackendAndThenGetsEveryByte) {
  FakeClient& client = start(get(), 1000);
  Peer peer = origin.accept();
  peer.read_through();
  peer.send("HTTP/1.0 200 OK\r\n\r\n");
  std::string sent;
  for (size_t count = 1; count > 0; settle()) {
    const std::string piece(50'000, static_cast<char>(sent.size() % 251));
    sent += piece.substr(0, count = peer.offer(piece));
    ASSERT_LT(sent.size(), 64U << 20);
  }
  EXPECT_EQ(client.body.size(), 1000U);
  peer.close();
  turn_until([&] {
    if (client.room == 0) {
      client.room = 7'001;
      client.exchange->on_send_room();
    }
    return client.ended();
  });
  EXPECT_TRUE(client.finished && client.body == sent);
}

TEST_F(Messages, ASlowBackendWithholdsCreditAndThenGetsEveryByte) {
  constexpr size_t kSize = 24 << 20;
  FakeClient& client = start(post({{"content-length", std::to_string(kSize)}}));
  Peer peer = origin.accept();
  peer.read_through();
  std::string sent;
  while (sent.size() < kSize) {
    const std::string piece(1024, static_cast<char>(sent.size() % 251));
    client.upload(piece);
    sent += piece;
  }
  client.exchange->on_end({});
  settle();
  EXPECT_LT(client.released, kSize);
  EXPECT_TRUE(peer.read(kSize) == sent);
  EXPECT_EQ(client.released, kSize);
}

TEST_F(Messages, AnEarlyAnswerToAnUnfinishedUploadArrivesEvenIfTheBackendThenResets) {
  for (const bool resets : {false, true}) {
    FakeClient& client = start(post({{"content-length", "1000"}}));
    Peer peer = origin.accept();
    peer.read_through();
    peer.send("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
    if (resets) peer.reset();
    client.upload("more");
    EXPECT_TRUE(await(client).finished && client.status == 413 && client.body == "no");
    EXPECT_EQ(client.released, 4U);
    if (!resets) peer.read_to_close();
  }
}

// What a whole response says, or nothing if it is malformed or unfinished.
std::optional<std::string> parse_in_steps(std::string_view wire, size_t step) {
  using Event = http::ResponseParser::Event;
  http::ResponseParser parser;
  parser.begin(false);
  std::string seen;
  for (std::string held; !wire.empty(); wire.remove_prefix(std::min(step, wire.size()))) {
    std::string_view input = held.append(wire.substr(0, step));
    for (Event event; (event = parser.next(input, step)) != Event::need_more;) {
      if (event == Event::malformed) return std::nullopt;
      if (event == Event::body) {
        seen += parser.body();
        continue;
      }
      for (const http::Field& field : parser.fields()) {
        EXPECT_TRUE(http::is_token(field.name) && http::is_field_value(field.value))
            << wire::printable(held);
        seen.append(field.name).append(":").append(field.value);
      }
      if (event == Event::end) return seen;
    }
    held = std::string(input);
  }
  return std::nullopt;
}

TEST(ResponseParser, ADamagedResponseReadsTheSameHoweverItIsSplit) {
  constexpr std::string_view kAlphabet = "\r\n\r\n \t:;=\"\\,01af\x7f\xff\0"sv;
  std::mt19937 random(9112);
  int whole = 0;
  for (int round = 0; round < 30'000; ++round) {
    std::string wire =
        "HTTP/1.1 100 \r\n\r\nHTTP/1.1 200 OK\r\nA: b\r\n c\r\nTransfer-Encoding: chunked\r\n\r\n" +
        (round % 2 == 0 ? "1;a=\"b\"\r\nx\r\n2\r\nyz\r\n"s : ""s) + "0\r\nT: u\r\n v\r\n\r\n";
    for (unsigned edits = 1 + random() % 3; edits > 0; --edits) {
      const size_t at = random() % wire.size();
      const size_t removed = random() % 2;
      const size_t added = random() % 2;
      wire.replace(at, removed, added, kAlphabet[random() % kAlphabet.size()]);
    }
    const auto expected = parse_in_steps(wire, wire.size());
    whole += expected.has_value();
    ASSERT_EQ(parse_in_steps(wire, 1 + round % 7), expected) << wire::printable(wire);
  }
  EXPECT_GT(whole, 3'000);
}

class WebSockets : public Rig {
 protected:
  static http::Request opening() {
    http::Request request = post({{"sec-websocket-version", "13"}}, "CONNECT");
    request.protocol = "websocket";
    return request;
  }
  static std::string agreement(const std::string& head) {
    return "HTTP/1.1 101 OK\r\nUpgrade: WebSocket\r\nConnection: upgrade\r\n"
           "Sec-WebSocket-Protocol: chat\r\nSec-WebSocket-Accept: " +
           http::websocket_accept(head.substr(head.find("Key: ") + 5, 24)) + "\r\n\r\n";
  }
};

TEST_F(WebSockets, TheAcceptValueIsThatOfRfc6455) {
  EXPECT_EQ(http::websocket_accept("dGhlIHNhbXBsZSBub25jZQ=="), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
}

TEST_F(WebSockets, BytesFlowBothWaysAndEachSideEndsItsOwnHalf) {
  http::Request request = opening();
  request.fields.add("x-longer-than-a-block", std::string(70'000, 'a'));
  FakeClient& client = start(request);
  client.upload("early");
  Peer peer = origin.accept();
  peer.send(agreement(peer.read_through()) + "hello");
  EXPECT_EQ(peer.read(5), "early");
  skip(30min);
  client.exchange->on_end({});
  EXPECT_EQ(peer.read_to_close(), "");
  peer.send(" and goodbye");
  peer.close();
  EXPECT_TRUE(await(client).finished && client.status == 200);
  EXPECT_EQ(client.fields + client.body, "sec-websocket-protocol: chat\nhello and goodbye");
}

TEST_F(WebSockets, ABackendThatDoesNotAgreeNeverSeesTheClientsBytes) {
  const std::vector<std::pair<std::string, unsigned>> answers = {
      {"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n", 403},
      {std::string(kOk), 502},
      {agreement("Key: not the key that we sent"), 502}};
  for (const auto& [answer, status] : answers) {
    FakeClient& client = start(opening());
    client.upload("GET /smuggled HTTP/1.1\r\n\r\n");
    Peer peer = origin.accept();
    peer.read_through();
    peer.send(answer);
    EXPECT_EQ(await(client).status, status);
    EXPECT_EQ(peer.read_to_close(), "");
  }
}

}  // namespace
}  // namespace quicedge::proxy
