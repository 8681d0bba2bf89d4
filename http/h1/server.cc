#include "http/h1/server.h"

#include <boost/beast/http/status.hpp>
#include <charconv>

#include "http/h1/request_parser.h"
#include "http/h1/websocket.h"
#include "http/tcp_request.h"

namespace quicedge::http {
namespace {

using engine::Ending;
using Event = RequestParser::Event;
using namespace std::string_view_literals;

// The kernel has a window of its own before this one.
constexpr size_t kMaxBodyHeld = size_t{128} << 10;
// So much of a body that nobody wants is read, to keep the connection.
constexpr uint64_t kMaxDiscarded = uint64_t{64} << 10;
// HTTP/1.1 has no GOAWAY. A busy client is told with its next response, and must not lose that
// request.
constexpr base::Duration kShutdownGrace = std::chrono::seconds(1);

void write_fields(base::ByteQueue& out, const Fields& fields, std::string_view except = {}) {
  for (const auto [name, value] : fields) {
    if (name == except) continue;
    for (const std::string_view part : {name, ": "sv, value, "\r\n"sv}) out.push(part);
  }
}

void write_status(base::ByteQueue& out, unsigned status) {
  const auto reason =
      boost::beast::http::obsolete_reason(boost::beast::http::int_to_status(status));
  out.push("HTTP/1.1 ");
  out.push(std::to_string(status));
  out.push(" ");
  if (!reason.starts_with('<')) out.push({reason.data(), reason.size()});
  out.push("\r\n");
}

class Http1Session final : public engine::TcpApplication, private Downstream {
 public:
  Http1Session(Server& server, engine::TcpChannel& channel)
      : server_(server),
        channel_(channel),
        out_(channel.output()),
        parser_(server.settings()),
        header_timeout_(server.settings().header_timeout),
        number_(server.next_connection_number()),
        since_(channel.now()) {}
  ~Http1Session() override {
    if (request_) request_->end(/*complete=*/false);
  }

  bool wants_input() const override { return input_.empty() || (needs_more_ && can_take_input()); }
  void on_data(std::string_view data) override;
  void on_end_of_input() override;
  void maintain() override;
  base::Instant deadline() const override;
  void shut_down(Ending cause) override { shutdown_ = cause; }
  engine::Holdings holdings() override;

 private:
  enum class Framing : uint8_t { none, plain, chunked, until_close, tunnel };

  // One request and its response.
  struct Turn {
    Version version = Version::http11;
    bool is_head = false;
    bool keep_alive = false;
    bool request_ended = false;
    bool began = false;
    Framing framing = Framing::none;
  };

  bool can_take_input() const;
  void consume(std::string_view& input);
  void start_request();
  void end_request();
  bool opens_websocket() const { return !parser_.options().websocket_key.empty(); }
  size_t room() const {
    return TcpRequest::kReadAhead - std::min(TcpRequest::kReadAhead, out_.size());
  }

  void send_interim(unsigned status, const Fields& fields) override;
  void send_head(unsigned status, const Fields& fields) override;
  void send_body(wire::Bytes data) override;
  void finish(const Fields& trailers) override;
  void abort() override;
  size_t send_room() const override { return request_->offer_room(room()); }
  void release(size_t count) override;

  Server& server_;
  engine::TcpChannel& channel_;
  base::ByteQueue& out_;
  RequestParser parser_;
  const base::Duration header_timeout_;
  const uint64_t number_;
  base::ByteQueue input_;  // read, but too little to parse or too early
  bool needs_more_ = false;
  bool head_began_ = false;
  bool closed_ = false;
  base::Instant since_;  // of the wait for a request, its head, or the rest of an unwanted body
  std::optional<Ending> shutdown_;
  Turn turn_;
  std::optional<TcpRequest> request_;  // last, since its exchange uses the rest
};

// What follows a request waits until that has been answered, and the client reads its responses.
bool Http1Session::can_take_input() const {
  if (closed_) return false;
  if (!request_) return room() > 0;
  if (turn_.request_ended && turn_.framing != Framing::tunnel) return false;
  return request_->is_answered() || request_->unreleased() < kMaxBodyHeld;
}

void Http1Session::on_data(std::string_view data) {
  needs_more_ = false;
  if (input_.empty()) consume(data);
  input_.push(data);
}

void Http1Session::consume(std::string_view& input) {
  while (can_take_input()) {
    if (turn_.framing == Framing::tunnel) {
      if (!input.empty()) request_->on_body(std::exchange(input, {}));
      return;
    }
    if (!request_ && !input.empty() && !std::exchange(head_began_, true)) since_ = channel_.now();
    const size_t before = input.size();
    switch (parser_.next(input)) {
      case Event::need_more: needs_more_ = true; return;
      case Event::head: start_request(); break;
      case Event::body:
        // Tiny chunks with long extensions would otherwise be a way to waste time.
        channel_.count_frames((before - input.size() - parser_.body().size()) / 32,
                              parser_.body().size());
        request_->on_body(parser_.body());
        break;
      case Event::end:
        turn_.request_ended = true;
        if (!opens_websocket()) request_->on_end(parser_.trailers());
        if (request_->is_answered()) end_request();
        break;
      case Event::malformed:
        channel_.finish(Ending::protocol_error);
        if (!request_) {
          start_request();
        } else if (!turn_.began) {
          out_.push("HTTP/1.1 400 Bad Request\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        } else if (!request_->is_answered()) {
          abort();
        }
        closed_ = true;
        return;
    }
  }
}

void Http1Session::start_request() {
  Request& request = parser_.request();
  if (request.authority.empty() && request.http_version == Version::http10)
    request.authority = channel_.peer().server_name;
  turn_ = {request.http_version, request.method == "HEAD"sv, parser_.options().keep_alive};
  head_began_ = false;
  request_.emplace(server_, channel_).start(std::move(request), *this, number_, 1);
}

void Http1Session::end_request() {
  request_->end(/*complete=*/turn_.request_ended);
  request_.reset();
  since_ = channel_.now();
  closed_ = !std::exchange(turn_, {}).keep_alive;
  if (closed_) channel_.finish(shutdown_.value_or(Ending::peer));
}

void Http1Session::on_end_of_input() {
  if (request_ && turn_.framing == Framing::tunnel) return request_->on_end({});
  // As in nginx, a client that stops sending before its response has gone away.
  closed_ = true;
  channel_.finish(Ending::peer);
  if (request_ && !request_->is_answered()) abort();
}

void Http1Session::maintain() {
  if (request_) request_->resume(room());
  if (request_ && request_->is_answered() && (turn_.request_ended || !turn_.keep_alive))
    end_request();
  if (!input_.empty() && !needs_more_) {
    std::string_view input = input_.view();
    consume(input);
    input_.pop(input_.size() - input.size());
    if (input_.empty()) input_.clear();
    if (request_ && request_->is_answered() && !turn_.keep_alive && !closed_) end_request();
  }
  if (!out_.empty() && !head_began_) since_ = channel_.now();
  if (closed_ || deadline() > channel_.now()) return;
  if (head_began_) server_.header_timeouts.add();
  closed_ = true;
  channel_.finish(head_began_ || request_ ? Ending::stalled : shutdown_.value_or(Ending::idle));
}

base::Instant Http1Session::deadline() const {
  if (head_began_) return since_ + header_timeout_;
  if (request_ && !request_->is_answered()) return base::kNever;  // the exchange has its own
  return since_ + (shutdown_ && !request_ ? kShutdownGrace : channel_.limits().idle_timeout);
}

engine::Holdings Http1Session::holdings() {
  engine::Holdings holdings{input_.memory(), input_.memory()};
  if (request_) request_->add_to(holdings);
  return holdings;
}

void Http1Session::send_interim(unsigned status, const Fields& fields) {
  if (turn_.began || closed_ || turn_.version == Version::http10) return;  // RFC 9110 §15.2
  write_status(out_, status);
  write_fields(out_, fields);
  out_.push("\r\n");
  channel_.wake();
}

void Http1Session::send_head(unsigned status, const Fields& fields) {
  if (closed_ || std::exchange(turn_.began, true)) return;
  channel_.wake();
  if (opens_websocket()) turn_.keep_alive = false;  // what follows its head is not HTTP
  if (opens_websocket() && status < 300) {
    turn_.framing = Framing::tunnel;
    write_status(out_, 101);
    write_fields(out_, fields, "content-length");
    out_.push("connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-accept: " +
              websocket_accept(parser_.options().websocket_key) + "\r\n\r\n");
    return;
  }

  // RFC 9112 §6.3. Only chunks can carry trailers.
  const bool has_length = fields.contains("content-length");
  if (turn_.is_head || status == 204 || status == 304) {
    turn_.framing = Framing::none;
  } else if (turn_.version == Version::http10) {
    turn_.framing = has_length ? Framing::plain : Framing::until_close;
  } else {
    turn_.framing = has_length && !fields.contains("trailer") ? Framing::plain : Framing::chunked;
  }
  // A client that has not been told to continue may send its body or not (RFC 9110 §10.1.1).
  const bool body_is_in_doubt =
      !turn_.request_ended && (parser_.options().expects_continue ||
                               parser_.body_left().value_or(UINT64_MAX) > kMaxDiscarded);
  if (shutdown_ || body_is_in_doubt || turn_.framing == Framing::until_close)
    turn_.keep_alive = false;

  write_status(out_, status);
  write_fields(out_, fields, turn_.framing == Framing::chunked ? "content-length" : "");
  if (turn_.framing == Framing::chunked) out_.push("transfer-encoding: chunked\r\n");
  if (!turn_.keep_alive) {
    out_.push("connection: close\r\n");
  } else if (turn_.version == Version::http10) {
    out_.push("connection: keep-alive\r\n");
  }
  out_.push("\r\n");
}

void Http1Session::send_body(wire::Bytes data) {
  if (closed_ || request_->is_answered() || turn_.framing == Framing::none || data.empty()) return;
  if (turn_.framing == Framing::chunked) {
    std::array<char, 16> digits{};
    out_.push({digits.data(), std::to_chars(digits.begin(), digits.end(), data.size(), 16).ptr});
    out_.push("\r\n");
  }
  out_.push(wire::as_text(data));
  if (turn_.framing == Framing::chunked) out_.push("\r\n");
  request_->offer_room(room());
  channel_.wake();
}

void Http1Session::finish(const Fields& trailers) {
  if (!turn_.began) abort();
  if (closed_ || request_->is_answered()) return;
  if (turn_.framing == Framing::chunked) {
    out_.push("0\r\n");
    write_fields(out_, trailers);
    out_.push("\r\n");
  }
  request_->set_answered();
  since_ = channel_.now();
  channel_.wake();
}

void Http1Session::abort() {
  request_->set_answered();
  closed_ = true;
  channel_.abort(Ending::aborted);
}

void Http1Session::release(size_t count) {
  if (request_->unreleased() >= kMaxBodyHeld) channel_.wake();
  request_->release(count);
}

}  // namespace

std::unique_ptr<engine::TcpApplication> serve_http1(Server& server, engine::TcpChannel& channel) {
  return std::make_unique<Http1Session>(server, channel);
}

}  // namespace quicedge::http
