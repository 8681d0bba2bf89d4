#include "http/h1/client.h"

#include "http/fields.h"
#include "http/h1/connection_pool.h"
#include "http/h1/request_writer.h"
#include "http/h1/websocket.h"

namespace quicedge::http {
namespace {

using Event = ResponseParser::Event;
using Io = engine::TcpStream::Status;
using Kind = ClientFailure::Kind;

// After this many, other work gets its turn.
constexpr int kReadsPerTurn = 4;
constexpr size_t kShortResponse = 4096;
constexpr size_t kHeadReadSize = size_t{16} << 10;

// NTLM and Negotiate (RFC 4559).
bool signs_in_connection(const Field& field) {
  if (!equal_ignoring_case(field.name, "authorization")) return false;
  constexpr std::array<std::string_view, 3> kSchemes = {"ntlm", "negotiate", "kerberos"};
  return std::ranges::any_of(kSchemes, [&](std::string_view scheme) {
    return equal_ignoring_case(field.value.substr(0, scheme.size()), scheme);
  });
}

class Http1Exchange final : public ClientExchange {
 public:
  Http1Exchange(ClientContext& context, const RequestHead& head)
      : context_(context),
        websocket_key_(head.opens_websocket ? new_websocket_key() : ""),
        writer_(head, websocket_key_),
        is_head_request_(head.method == "HEAD"),
        signs_in_(std::ranges::any_of(head.fields, signs_in_connection)) {}

  bool add_body(std::string_view data) override { return writer_.add(data); }
  bool end_request(std::span<const Field> trailers) override { return writer_.end(trailers); }

  bool can_begin() const override { return writer_.can_begin(); }
  Connection begin(ConnectionPool& pool, const ConnectionOptions& options,
                   base::Task& task) override;
  Status advance(ResponseReceiver& receiver) override;
  ClientFailure failure() const override { return failure_; }

  void rewind() override {
    attempt_ = {};
    writer_.rewind();
  }
  size_t discard() override {
    attempt_ = {};
    return writer_.discard();
  }

  bool is_connecting() const override {
    return attempt_.connection && !attempt_.connection->stream.established();
  }
  bool request_began() const override { return writer_.began(); }
  bool request_is_sent() const override { return writer_.is_complete(); }
  bool awaits_body() const override { return writer_.waits_for_client(); }
  bool can_rewind() const override { return writer_.is_replayable(); }
  engine::SocketCapacity socket_capacity() override {
    return attempt_.connection ? attempt_.connection->stream.capacity() : engine::SocketCapacity{};
  }

 private:
  void write_request(ResponseReceiver& receiver);
  Status read_response(ResponseReceiver& receiver);
  std::span<char> read_space(size_t size, ResponseReceiver& receiver);
  Status consume(std::string_view input, ResponseReceiver& receiver);
  Status parse(std::string_view& input, ResponseReceiver& receiver);
  Status on_head(ResponseReceiver& receiver);
  Status on_end(bool has_excess, ResponseReceiver& receiver);
  Status on_close(Io status, ResponseReceiver& receiver);
  Status fail(Kind kind, const char* detail);
  Status fail_with_stream();
  bool opens_websocket() const { return !websocket_key_.empty(); }

  ClientContext& context_;
  const std::string websocket_key_;
  RequestWriter writer_;
  const bool is_head_request_;
  const bool signs_in_;
  ClientFailure failure_;

  struct Attempt {
    std::unique_ptr<Http1Connection> connection;
    ConnectionOptions options;
    base::Task* task = nullptr;
    std::string unparsed;  // read, but too little to parse or too much for the receiver
    uint64_t received = 0;
    bool received_head = false;
    bool writing = true;
    bool tunnel = false;
  } attempt_;
};

ClientExchange::Connection Http1Exchange::begin(ConnectionPool& pool,
                                                const ConnectionOptions& options,
                                                base::Task& task) {
  attempt_ = {static_cast<Http1Pool&>(pool).take(options, task), options, &task};
  if (signs_in_) attempt_.connection->signed_in_for = options.client;
  attempt_.connection->parser.begin(is_head_request_);
  return attempt_.connection->reused ? Connection::reused : Connection::opened;
}

ClientExchange::Status Http1Exchange::advance(ResponseReceiver& receiver) {
  const Io status = context_.establish(attempt_.connection->stream);
  if (status == Io::failed) return fail_with_stream();
  if (status != Io::ok) return Status::pending;
  write_request(receiver);
  return read_response(receiver);
}

void Http1Exchange::write_request(ResponseReceiver& receiver) {
  engine::TcpStream& stream = attempt_.connection->stream;
  while (attempt_.writing) {
    const std::string_view data = writer_.next();
    if (data.empty()) break;
    const auto [status, count] = stream.write(data);
    if (status == Io::blocked) break;
    // A server that has stopped reading may have answered first (RFC 9112 §9.5).
    attempt_.writing = status == Io::ok;
    writer_.advance(count);
    receiver.on_progress();
  }
  // RFC 9220 §3: the end of the stream becomes TCP's FIN.
  if (attempt_.tunnel && attempt_.writing && writer_.is_complete()) {
    attempt_.writing = stream.end_writing() == Io::blocked;
  }
  if (const size_t credit = writer_.take_credit()) receiver.on_body_sent(credit);
}

ClientExchange::Status Http1Exchange::read_response(ResponseReceiver& receiver) {
  Status result = attempt_.unparsed.empty() ? Status::pending : consume({}, receiver);
  for (int reads = 0; result == Status::pending; ++reads) {
    if (reads == kReadsPerTurn) {
      context_.poller.schedule(*attempt_.task);
      break;
    }
    // What the receiver cannot take stays in the kernel, whose window then stops the server.
    const size_t room = attempt_.received_head ? receiver.response_room() : kHeadReadSize;
    if (room == 0) break;
    const std::span<char> buffer =
        read_space(std::min(room, context_.read_buffer.size()), receiver);
    engine::TcpStream& stream = attempt_.connection->stream;
    const bool is_short = attempt_.received < kShortResponse && attempt_.options.max_idle > 0;
    const auto [status, count] =
        is_short ? stream.read_unacknowledged(buffer) : stream.read(buffer);
    if (status == Io::blocked) break;
    if (status != Io::ok) return on_close(status, receiver);
    attempt_.received += count;
    receiver.on_progress();
    result = consume({buffer.data(), count}, receiver);
  }
  if (result == Status::pending) attempt_.connection->stream.acknowledge();
  return result;
}

// A long body is read straight into the place from which it will be sent.
std::span<char> Http1Exchange::read_space(size_t size, ResponseReceiver& receiver) {
  const uint64_t body = attempt_.connection->parser.plain_body_left();
  if (body >= kHeadReadSize && attempt_.unparsed.empty()) {
    const wire::MutableBytes space = receiver.response_space(std::min<uint64_t>(size, body));
    if (!space.empty()) return {reinterpret_cast<char*>(space.data()), space.size()};
  }
  return std::span(context_.read_buffer).first(size);
}

ClientExchange::Status Http1Exchange::consume(std::string_view input, ResponseReceiver& receiver) {
  std::string joined = std::exchange(attempt_.unparsed, {});
  if (!joined.empty()) input = joined.append(input);
  const Status status = parse(input, receiver);
  if (status == Status::pending && !input.empty()) attempt_.unparsed = input;
  return status;
}

ClientExchange::Status Http1Exchange::parse(std::string_view& input, ResponseReceiver& receiver) {
  ResponseParser& parser = attempt_.connection->parser;
  while (!attempt_.tunnel) {
    switch (parser.next(input, receiver.response_room())) {
      case Event::need_more: return Status::pending;
      case Event::head:
        if (on_head(receiver) == Status::failed) return Status::failed;
        break;
      case Event::body: receiver.on_response_body(parser.body()); break;
      case Event::end: return on_end(/*has_excess=*/!input.empty(), receiver);
      case Event::malformed: return fail(Kind::bad_response, "the response is not valid HTTP/1.1");
    }
  }
  const std::string_view part = input.substr(0, receiver.response_room());
  receiver.on_response_body(part);
  input.remove_prefix(part.size());
  return Status::pending;
}

ClientExchange::Status Http1Exchange::on_head(ResponseReceiver& receiver) {
  unsigned status = attempt_.connection->parser.status();
  Fields& fields = attempt_.connection->parser.fields();
  if (status == 101) {
    if (!opens_websocket() || !take_websocket_accept(fields, websocket_key_)) {
      return fail(Kind::bad_response, "it switched to a protocol that was not requested");
    }
    status = 200;  // RFC 8441 §5
    attempt_.tunnel = true;
    writer_.open_tunnel();
    context_.poller.schedule(*attempt_.task);
  } else if (opens_websocket() && status / 100 == 2) {
    return fail(Kind::not_upgraded, "it did not open the WebSocket");
  }

  remove_hop_by_hop(fields);
  if (status < 200) {
    receiver.on_interim(status, fields);
  } else {
    attempt_.received_head = true;
    receiver.on_head(status, fields);
  }
  return Status::pending;
}

ClientExchange::Status Http1Exchange::on_end(bool has_excess, ResponseReceiver& receiver) {
  ResponseParser& parser = attempt_.connection->parser;
  remove_hop_by_hop(parser.fields());
  receiver.on_response_end(parser.fields());
  // Anything left over, in either direction, would be read as part of the next exchange.
  if (parser.keep_alive() && !has_excess && writer_.is_complete() && attempt_.writing &&
      !opens_websocket()) {
    Http1Pool::keep(std::move(attempt_.connection), attempt_.options);
  }
  attempt_ = {};
  return Status::complete;
}

ClientExchange::Status Http1Exchange::on_close(Io status, ResponseReceiver& receiver) {
  if (status != Io::ended || !(attempt_.tunnel || attempt_.connection->parser.ends_at_close())) {
    return fail_with_stream();
  }
  Fields no_trailers;
  receiver.on_response_end(no_trailers);
  attempt_ = {};
  return Status::complete;
}

ClientExchange::Status Http1Exchange::fail(Kind kind, const char* detail) {
  failure_ = {kind, detail,
              kind == Kind::closed && attempt_.connection->reused && attempt_.received == 0};
  attempt_ = {};
  return Status::failed;
}

ClientExchange::Status Http1Exchange::fail_with_stream() {
  const engine::TcpStream& stream = attempt_.connection->stream;
  return fail(ClientFailure::kind_of(stream.error()), stream.detail());
}

class Http1Client final : public ClientCodec {
 public:
  std::unique_ptr<ConnectionPool> make_pool(ClientContext& context,
                                            const wire::ServerAddress& address,
                                            const std::string& host) const override {
    return std::make_unique<Http1Pool>(context, address, host);
  }

  std::unique_ptr<ClientExchange> make_exchange(ClientContext& context,
                                                const RequestHead& head) const override {
    return std::make_unique<Http1Exchange>(context, head);
  }
};

}  // namespace

const ClientCodec& http1_client() {
  static const Http1Client codec;
  return codec;
}

}  // namespace quicedge::http
