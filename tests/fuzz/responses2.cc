// An HTTP/2 backend's frames, for four requests on one connection. Each gets a well-formed response
// or a failure, and none outlives the connection.
#include <sys/socket.h>
#include <sys/un.h>

#include <deque>

#include "http/fields.h"
#include "http/h2/client.h"
#include "tests/fuzz/http2_frame.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

using namespace std::string_literals;
using Status = http::ClientExchange::Status;

struct Call final : base::Task, http::ResponseReceiver {
  void run() override {
    if (progress == Status::pending) progress = exchange->advance(*this);
  }
  size_t response_room() const override { return 100; }
  void on_progress() override {}
  void on_body_sent(size_t /*count*/) override {}

  void on_interim(unsigned code, http::Fields& fields) override {
    REQUIRE(status == 0 && code / 100 == 1 && code != 101);
    check_fields(fields);
  }
  void on_head(unsigned code, http::Fields& fields) override {
    REQUIRE(std::exchange(status, code) == 0 && code >= 200 && code <= 999);
    check_fields(fields);
    const auto declared = fields.find("content-length");
    length = http::parse_number(declared.value_or(""));
    REQUIRE(declared.has_value() == length.has_value());
    if (method == "HEAD" || code == 204 || code == 304) length = 0;
    if (method == "CONNECT" && code / 100 == 2) length.reset();
  }
  void on_response_body(std::string_view data) override {
    size += data.size();
    REQUIRE(status != 0 && size <= length.value_or(size));
  }
  void on_response_end(http::Fields& trailers) override {
    REQUIRE(status != 0 && size == length.value_or(size));
    check_fields(trailers);
  }

  static void check_fields(const http::Fields& fields) {
    for (const auto [name, value] : fields)
      REQUIRE(http::is_field_name(name) && http::is_field_value(value) &&
              !http::is_hop_by_hop(name));
  }

  std::string_view method;
  std::unique_ptr<http::ClientExchange> exchange;
  Status progress = Status::pending;
  unsigned status = 0;
  std::optional<uint64_t> length;
  size_t size = 0;
};

struct Backend {
  Backend() {
    sockaddr_un local{.sun_family = AF_UNIX};
    address.name.copy(local.sun_path, sizeof local.sun_path - 1);
    unlink(local.sun_path);
    REQUIRE(bind(listener.get(), reinterpret_cast<sockaddr*>(&local), sizeof local) == 0);
    REQUIRE(listen(listener.get(), 1) == 0);
  }
  Backend(const Backend&) = delete;
  Backend& operator=(const Backend&) = delete;
  ~Backend() { unlink(address.name.c_str()); }

  const wire::ServerAddress address =
      *wire::ServerAddress::parse("unix:/tmp/quicedge-fuzz-" + std::to_string(getpid()));
  const base::Descriptor listener{socket(AF_UNIX, SOCK_STREAM, 0)};
};

void check(Bytes input) {
  static const Backend backend;
  static const std::string host = "a";
  Choices choices(input);
  const size_t piece = size_t{8} * choices.byte() + 1 + input.size() / 32;
  const size_t cancelled = choices.byte();  // the step at which the first request's client leaves
  base::TimerQueue timers;
  http::ClientContext context(timers);
  const http::ClientCodec& codec = http::http2_client(/*tls=*/false);
  const auto pool = codec.make_pool(context, backend.address, host);
  std::deque<Call> calls;
  for (const std::string_view method : {"GET", "POST", "HEAD", "CONNECT"}) {
    Call& call = calls.emplace_back();
    call.method = method;
    call.exchange = codec.make_exchange(context, {.method = method,
                                                  .authority = host,
                                                  .target = "/",
                                                  .ended = method == "GET" || method == "HEAD",
                                                  .opens_websocket = method == "CONNECT"});
    if (method == "POST") call.exchange->add_body("body");
    call.exchange->begin(*pool, {.max_idle = 1, .idle_timeout = 1s}, call);
  }
  const auto settle = [&] {
    context.poller.collect();
    while (context.poller.run_tasks()) continue;
  };
  settle();
  const base::Descriptor socket(accept(backend.listener.get(), nullptr, nullptr));
  const auto answer = [&](Bytes bytes) {
    send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    settle();
  };
  answer(text(frame(4, 0, 0, "\0\x08\0\0\0\1"s)));  // with extended CONNECT
  for (size_t step = 0; !choices.empty(); ++step) {
    if (step == cancelled) calls.pop_front();
    answer(choices.bytes(piece));
  }
  shutdown(socket.get(), SHUT_WR);
  settle();
  for (const Call& call : calls) REQUIRE(call.progress != Status::pending);
  REQUIRE(context.poller.watched() == 0);
}

Seeds seeds() {
  const std::string ok = "\x88\x5c\x01"s + "2";
  return {text("\1\xff" + frame(1, 4, 1, "\x08\x03"s + "103") + frame(1, 4, 1, ok) +
               frame(0, 0, 1, "ab") + frame(1, 5, 1, "\x40\x01x\x01y") + frame(1, 5, 5, ok)),
          text("\1\1" + frame(1, 4, 7, "\x88") + frame(0, 1, 7, "frame") + frame(1, 5, 3, "\x89") +
               frame(3, 0, 3, "\0\0\0\0"s) + frame(6, 0, 0, "12345678")),
          text("\2\xff" + frame(3, 0, 1, "\0\0\0\7"s) + frame(4, 0, 0, "\0\3\0\0\0\1"s) +
               frame(7, 0, 0, "\0\0\0\3\0\0\0\0"s) + frame(1, 0, 3, "\x8b") + frame(9, 4, 3))};
}

const Target kTarget("responses2", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
