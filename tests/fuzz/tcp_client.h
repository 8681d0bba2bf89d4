// An HTTP server's connection without a socket, and a handler that records what it is given.
#pragma once

#include <deque>

#include "engine/tcp/application.h"
#include "http/request.h"
#include "http/server.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {

class TcpClient final : public engine::TcpChannel, http::RequestHandler {
 public:
  struct Seen {
    bool operator==(const Seen&) const = default;

    std::string method, body;
    bool ended = false;
  };

  // `serve` makes the application. The input comes in pieces of at most `piece` bytes.
  TcpClient(auto serve, std::string_view input, size_t piece) {
    const std::unique_ptr<engine::TcpApplication> application = serve(server_, *this);
    for (int pauses = 0; !closed_ && pauses < 40;) {
      if (!input.empty() && application->wants_input()) {
        application->on_data(input.substr(0, piece));
        input.remove_prefix(std::min(piece, input.size()));
      } else if (!woken_) {
        REQUIRE(application->deadline() != base::kNever || open_ > 0);
        now_ += 5s;
        ++pauses;
      }
      woken_ = false;
      application->maintain();
      REQUIRE(application->holdings().memory < size_t{4} << 20);
      received += output_.view();
      woken_ |= !output_.empty();
      output_.clear();
    }
    REQUIRE(closed_ || open_ > 0);
  }
  ~TcpClient() override { REQUIRE(open_ == 0); }

  std::deque<Seen> requests;  // the valid ones
  std::string received;

 private:
  // It answers when the request has ended, or for "/early" at once.
  struct Exchange final : http::Exchange {
    Exchange(TcpClient& owner, Seen& record, http::Downstream& down)
        : client(owner), seen(record), downstream(down) {
      ++client.open_;
    }
    ~Exchange() override { --client.open_; }

    void on_body(Bytes data) override {
      REQUIRE(!seen.ended);
      seen.body += wire::as_text(data);
      downstream.release(data.size());
    }
    void on_end(const http::Fields& /*trailers*/) override {
      REQUIRE(!std::exchange(seen.ended, true));
      answer(downstream, 200);
    }
    void on_send_room() override {}

    TcpClient& client;
    Seen& seen;
    http::Downstream& downstream;
  };

  static void answer(http::Downstream& downstream, unsigned status) {
    downstream.send_head(status, {});
    downstream.send_body(wire::as_bytes("ok"));
    downstream.finish();
  }

  std::unique_ptr<http::Exchange> start(http::Request&& request,
                                        http::Downstream& downstream) override {
    if (const unsigned status = http::validate_request(request)) {
      answer(downstream, status);
      return nullptr;
    }
    for (const auto [name, value] : request.fields) {
      REQUIRE(is_printable_ascii(name) && name != "transfer-encoding");
      REQUIRE(value.find_first_of(std::string_view("\r\n\0", 3)) == value.npos);
    }
    Seen& seen = requests.emplace_back(Seen{request.method, "", request.ended});
    if (request.ended || request.path == "/early") answer(downstream, 200);
    return std::make_unique<Exchange>(*this, seen, downstream);
  }

  base::ByteQueue& output() override { return output_; }
  void wake() override { woken_ = true; }
  void finish(engine::Ending /*cause*/) override { closed_ = true; }
  void abort(engine::Ending /*cause*/) override { closed_ = true; }
  void end_output() override {}
  void count_frames(uint64_t /*frames*/, uint64_t /*progress*/) override {}
  void count_request() override {}
  const engine::Peer& peer() const override { return peer_; }
  const engine::TcpPortSettings& port() const override { return port_; }
  const engine::TransportSettings& limits() const override { return latest_settings().transport; }
  const engine::Settings& latest_settings() const override {
    static const engine::Settings settings;
    return settings;
  }
  engine::Account& own_account() override { return account_; }
  base::Instant now() const override { return now_; }

  http::Server server_{*this, {}};
  engine::Peer peer_;
  engine::TcpPortSettings port_;
  engine::Budget budget_;
  engine::Account account_{budget_};
  base::ByteQueue output_;
  base::Instant now_{1h};
  size_t open_ = 0;
  bool woken_ = false, closed_ = false;
};

}  // namespace quicedge::fuzz
