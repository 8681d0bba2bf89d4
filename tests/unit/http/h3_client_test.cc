// Our HTTP/3 client, against our server. The test plays that server's backend.
#include "engine/quic/client.h"
#include "http/h3/client_session.h"
#include "tests/unit/engine/rig.h"

namespace quicedge::testing {
namespace {

using http::h3::ResponseStream;
using Outcome = ResponseStream::Listener::Outcome;

struct Fetch final : ResponseStream::Listener {
  void on_head(unsigned status, http::Fields&) override { statuses.push_back(status); }
  void on_body(Bytes data) override {
    size += data.size();
    stream->release(data.size());
  }
  void on_end(const http::Fields& fields) override { trailers = fields; }
  void on_closed(Outcome how) override { outcome = how; }

  ResponseStream* stream = nullptr;
  std::vector<unsigned> statuses;
  size_t size = 0;
  http::Fields trailers;
  std::optional<Outcome> outcome;
};

class Http3Client : public ::testing::Test {
 protected:
  Http3Client() { run(); }

  void run() {
    for (int round = 0; round < 1000; ++round, rig.now.steady += 1ms) {
      for (const Buffer& datagram : std::exchange(rig.outbox, {})) {
        client.receive(datagram, rig.now.steady);
      }
      for (Buffer space(1200); const size_t size = client.write(space, rig.now.steady);) {
        if (!muted) rig.to_server(wire::to_buffer(Bytes(space).first(size)));
      }
      rig.poll();
    }
  }

  Fetch& send(std::string_view method, bool ended = true) {
    Fetch& fetch = fetches.emplace_back();
    fetch.stream = session->send_request({{":method", method},
                                          {":scheme", "https"},
                                          {":authority", "example.test"},
                                          {":path", "/a"}},
                                         fetch);
    if (ended && fetch.stream != nullptr) fetch.stream->finish();
    run();
    return fetch;
  }

  Rig rig;
  bool muted = false;
  std::deque<Fetch> fetches;
  http::h3::Workspace workspace;
  http::h3::ClientSession* session = nullptr;
  engine::Client client{{.path = rig.client.path(),
                         .server_name = "example.test",
                         .alpn = {"h3"},
                         .versions = {{wire::Version::v1}, wire::Version::v1, {wire::Version::v1}},
                         .timeout = 500ms,
                         .start_application =
                             [this](engine::Streams& quic) {
                               auto made = std::make_unique<http::h3::ClientSession>(
                                   http::Settings{}, workspace, quic);
                               session = made.get();
                               return made;
                             }},
                        engine::ServerTrust::anyone(),
                        rig.now.steady};
};

TEST_F(Http3Client, CarriesBodiesInterimResponsesAndTrailers) {
  Fetch& fetch = send("POST", false);
  fetch.stream->send_body(text("abc"));
  fetch.stream->finish();
  run();
  const Call& call = rig.calls.at(0);
  EXPECT_EQ(call.request.path, "/a");
  EXPECT_EQ(call.body, text("abc"));
  call.downstream->send_interim(103, {});
  call.downstream->send_head(200, {});
  call.downstream->send_body(Buffer(5'000'000));  // more than its windows
  call.downstream->finish({{"sum", "1"}});
  run();
  EXPECT_EQ(fetch.statuses, (std::vector<unsigned>{103, 200}));
  EXPECT_EQ(fetch.size, 5'000'000);
  EXPECT_EQ(fetch.trailers.find("sum"), "1");
  EXPECT_EQ(fetch.outcome, Outcome::complete);
}

TEST_F(Http3Client, FailsAResponseThatIsShorterThanItsLengthUnlessItAnswersHead) {
  for (const std::string_view method : {"GET", "HEAD"}) {
    const Fetch& fetch = send(method);
    rig.calls.back().downstream->send_head(200, {{"content-length", "5"}});
    rig.calls.back().downstream->finish();
    run();
    EXPECT_EQ(fetch.outcome, method == "GET" ? Outcome::malformed : Outcome::complete);
  }
}

TEST_F(Http3Client, KeepsAResponseThatComesBeforeItsUploadHasEnded) {
  Fetch& fetch = send("PUT", false);
  fetch.stream->send_body(Buffer(5'000'000));
  rig.calls.back().downstream->send_head(413, {});
  rig.calls.back().downstream->finish();
  run();
  EXPECT_EQ(fetch.outcome, Outcome::complete);
}

TEST_F(Http3Client, LearnsFromGoawayWhichRequestsItMaySendAgain) {
  const Fetch& accepted = send("GET");
  muted = true;
  const Fetch& late = send("GET");
  rig.engine.drain();
  run();
  EXPECT_EQ(send("GET").stream, nullptr);
  muted = false;
  rig.calls.at(0).downstream->send_head(200, {});
  rig.calls.at(0).downstream->finish();
  for (int i = 0; i < 10 && !client.result(); ++i) run();
  EXPECT_EQ(accepted.outcome, Outcome::complete);
  EXPECT_EQ(late.outcome, Outcome::unprocessed);
  EXPECT_TRUE(client.result());
}

}  // namespace
}  // namespace quicedge::testing
