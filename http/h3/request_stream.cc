#include "http/h3/request_stream.h"

#include <charconv>

#include "http/h3/server_session.h"

namespace quicedge::http::h3 {
namespace {

// What a stream takes from its backend ahead of the network. Bytes in flight come on top.
constexpr size_t kReadAhead = size_t{128} << 10;
// What it may hold however full the connection is, so that stalled streams cannot starve it.
constexpr size_t kOwnShare = size_t{16} << 10;

// Estimates of what a request holds outside the stream's own buffers.
constexpr size_t kStreamBytes = 1024;
constexpr size_t kExchangeBytes = 3072;
constexpr size_t kRetainedBody = size_t{64} << 10;  // in case the request must be sent again

// RFC 9110 §9.2.1.
bool is_safe(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "OPTIONS" || method == "TRACE";
}

}  // namespace

RequestStream::RequestStream(ServerSession& session, engine::StreamId id)
    : MessageStream(session, id), waiting_since_(session.quic().now()) {
  session.server().open_requests.add();
  charge(kStreamBytes);
}

RequestStream::~RequestStream() {
  end_exchange();
  session().quic().usage().request_bytes -= charged_;
  session().quic().usage().admitted_requests -= admitted_;
  server_session().server().open_requests.subtract();
}

void RequestStream::charge(size_t bytes) {
  charged_ += bytes;
  session().quic().usage().request_bytes += bytes;
}

// A long request body may fill the backend's socket, and a response that is not being read does.
void RequestStream::charge_socket() {
  size_t bytes = 0;
  if (exchange_ && output_ != Output::finished) {
    const engine::SocketCapacity capacity = exchange_->socket_capacity();
    if (body_charged_ == kRetainedBody) bytes += capacity.sending;
    if (room() == 0) bytes += capacity.receiving;
  }
  session().quic().usage().socket_bytes += bytes - std::exchange(socket_charged_, bytes);
}

bool RequestStream::end_exchange() {
  if (webtransport_) webtransport_->close();
  if (!exchange_) return cancelled_;
  cancelled_ = exchange_->wasted_a_connection() ||
               (!aborted_ && !(output_ == Output::finished && input_ended()));
  exchange_.reset();
  charge_socket();
  if (cancelled_) server_session().quic().count_cancellation();
  return cancelled_;
}

RequestStream::Wait RequestStream::waits_for() const {
  if (reset_error()) return Wait::closing;
  if (input_ == Input::head) return Wait::headers;
  if (buffer().size() > 0) return Wait::reading;
  return output_ == Output::finished ? Wait::closing : Wait::nothing;
}

RequestStream::Wait RequestStream::check_timeouts(base::Instant now, bool others_progress) {
  const Wait wait = waits_for();
  // A response may wait its turn behind a long one for as long as that takes.
  const bool progress = take_progress() || (is_queued() && others_progress);
  if (std::exchange(waiting_for_, wait) != wait || progress) waiting_since_ = now;
  const Settings& settings = session().settings();
  const base::Duration limit =
      wait == Wait::headers ? settings.header_timeout : settings.send_timeout;
  return now - waiting_since_ >= limit ? wait : Wait::nothing;
}

ServerSession& RequestStream::server_session() const {
  return static_cast<ServerSession&>(session());
}

MessageStream::Head RequestStream::read_head(const Section& section) {
  Head head;
  head.verdict = session().workspace().sections.read_request(
      section, session().settings().max_field_section, request_, head.length);
  head.is_tunnel = request_.method == std::string_view("CONNECT");
  const bool too_many = request_.fields.has_more_than(session().settings().max_headers);
  if (head.verdict == Verdict::too_large || too_many) request_.refusal = 431;
  return head;
}

void RequestStream::on_head(bool ends) {
  if (const auto priority = request_.fields.find("priority"); priority && !priority_updated_) {
    set_priority(Priority::parse(*priority));
  }
  if (session().webtransport() != nullptr &&
      request_.protocol == std::string_view("webtransport")) {
    webtransport_ = std::make_unique<WebTransportSession>(*session().webtransport(), id());
    request_.webtransport = webtransport_.get();
  }
  request_.ended = ended_with_head_ = ends;
  input_ = Input::held;
  charge(request_.memory());
  // Early data may be a replay, and no backend must act on one (RFC 8470 §6.1).
  if (server_session().handshake_complete() ||
      (is_safe(request_.method) &&
       !server_session().server().handler().needs_proven_address(request_))) {
    start();
  }
}

void RequestStream::update_priority(Priority priority) {
  priority_updated_ = true;
  set_priority(priority);
}

void RequestStream::on_handshake_complete() {
  if (input_ != Input::held || reset_error()) return;
  start();
  if (!held_body_.empty()) on_body(std::exchange(held_body_, {}));
  if (held_trailers_ != nullptr) on_end(*held_trailers_);
}

void RequestStream::start() {
  input_ = Input::started;
  server_session().describe_client(request_);
  admitted_ = request_.refusal == 0;
  session().quic().usage().admitted_requests += admitted_;
  const size_t copy = request_.memory();  // for the backend
  exchange_ = server_session().server().handler().start(Request(std::move(request_)), *this);
  if (exchange_) charge(kExchangeBytes + copy);
}

void RequestStream::on_body(wire::Bytes data) {
  if (has_answered()) {
    release(data.size());
  } else if (input_ == Input::held) {
    held_body_.insert(held_body_.end(), data.begin(), data.end());
  } else if (exchange_) {
    const size_t retained = std::min(data.size(), kRetainedBody - body_charged_);
    body_charged_ += retained;
    charge(retained);
    exchange_->on_body(data);
    if (body_charged_ == kRetainedBody) charge_socket();
  }
}

void RequestStream::on_end(const Fields& trailers) {
  if (input_ == Input::held) held_trailers_ = &trailers;
  if (exchange_ && !ended_with_head_ && !has_answered()) exchange_->on_end(trailers);
}

void RequestStream::on_peer_reset(uint64_t /*error*/) {
  // After a whole response, that is only the client's answer to our STOP_SENDING.
  if (!input_ended() && output_ != Output::finished) reset(kRequestCancelled);
}

void RequestStream::maintain() {
  if (const auto error = reset_error()) {
    end_exchange();
    return stop_reading(*error);
  }
  const bool finished = output_ == Output::finished;
  charge_socket();
  if (finished && input_ended()) return;
  if (finished ? buffer().size() > 0 : room() == 0) return session().schedule(*this);
  if (finished) {
    // RFC 9114 §4.1. It has waited until the response arrived, since some clients take STOP_SENDING
    // for the end of the whole exchange.
    stop_reading(kNoError);
  } else if (exchange_) {
    exchange_->on_send_room();
  }
}

void RequestStream::write_head(unsigned status, const Fields& fields) {
  std::array<char, 10> digits;
  const char* end = std::to_chars(digits.begin(), digits.end(), status).ptr;
  write_fields(std::array{Field{":status", {digits.cbegin(), end}}}, fields);
}

void RequestStream::send_interim(unsigned status, const Fields& fields) {
  if (is_at(Output::none)) write_head(status, fields);
}

void RequestStream::send_head(unsigned status, const Fields& fields) {
  if (!is_at(Output::none)) return;
  output_ = Output::body;
  if (const auto theirs = fields.find("priority")) set_priority(priority().with(*theirs));
  if (webtransport_ && status / 100 != 2) webtransport_->close();
  write_head(status, fields);
}

wire::MutableBytes RequestStream::body_space(size_t size) {
  return is_at(Output::body) ? data_space(size) : wire::MutableBytes();
}

void RequestStream::send_shared_body(wire::Bytes data, std::shared_ptr<const void>&& owner) {
  if (!is_at(Output::body) || data.empty()) return;
  write_data(data, std::move(owner));
  if (room() == 0) session().schedule(*this);
}

void RequestStream::finish(const Fields& trailers) {
  if (output_ == Output::none) abort();
  if (!is_at(Output::body)) return;
  if (!trailers.empty()) write_fields({}, trailers);
  output_ = Output::finished;
  if (webtransport_) webtransport_->close();
  write_end();
  if (!input_ended() && !ended_with_head_) session().schedule(*this);
}

void RequestStream::abort() {
  aborted_ = !reset_error();
  reset(kInternalError);
}

size_t RequestStream::room() const {
  const auto left = [](size_t limit, size_t used) { return limit - std::min(limit, used); };
  const engine::ServerStreams& quic = server_session().quic();
  const size_t shared = left(quic.send_limit(), quic.usage().send_bytes);
  const size_t room = std::min(left(kReadAhead, buffer().unsent()),
                               std::max(shared, left(kOwnShare, buffer().size())));
  return room < kOwnShare / 2 ? 0 : room;  // not worth a system call
}

size_t RequestStream::send_room() const {
  const size_t bytes = reset_error() ? 0 : room();
  if (bytes == 0) session().schedule(*this);
  return bytes;
}

}  // namespace quicedge::http::h3
