#include "proxy/relay.h"

#include "base/out_of_memory.h"
#include "http/fields.h"
#include "proxy/request_head.h"

namespace quicedge::proxy {
namespace {

using Event = http::ResponseParser::Event;
using Status = engine::BackendSocket::Status;

// Interim responses are outside the body's back-pressure, so their number is bounded instead.
constexpr unsigned kMaxInterimResponses = 16;
// Before the worker turns to other things.
constexpr int kReadsPerTurn = 4;

}  // namespace

Relay::Relay(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes,
             const balancer::Route& route, http::Request&& request,
             const std::optional<std::string>& target, http::Downstream& downstream)
    : context_(context),
      routes_(std::move(routes)),
      route_(route),
      pool_(routes_->pools[*route.pool]),
      downstream_(downstream),
      request_(std::move(request)),
      websocket_key_(request_.protocol.empty() ? "" : new_websocket_key()),
      upload_(write_request_head(request_, target ? *target : request_.path, route.request_headers,
                                 websocket_key_),
              request_),
      responder_(context, request_, downstream, &route),
      timer_(context.timers, [this] { on_timeout(); }),
      last_progress_(context.now()) {
  responder_.outcome().pool = pool_.shared().settings().name;
  context_.poller.schedule(*this);
}

Relay::~Relay() {
  release_connection(false);
}

void Relay::on_body(wire::Bytes data) {
  responder_.outcome().bytes_received += data.size();
  if (responder_.ended()) {
    downstream_.release(data.size());
  } else if (upload_.add(wire::as_text(data))) {
    context_.poller.schedule(*this);
  } else {
    fail(Failure::bad_request_body);
    downstream_.release(data.size());
  }
}

void Relay::on_end(const http::Fields& trailers) {
  if (responder_.ended()) return;
  const auto lines = write_trailers(trailers, route_.request_headers);
  if (!lines || !upload_.end(*lines)) return fail(Failure::bad_request_body);
  context_.poller.schedule(*this);
}

void Relay::on_send_room() {
  if (responder_.ended()) return;
  last_progress_ = context_.now();
  context_.poller.schedule(*this);
}

void Relay::run() try {
  if (!upload_.can_begin()) return set_timer();
  if (!try_.connection && !begin_try()) return;

  engine::BackendSocket& socket = try_.connection->socket;
  const Status status = socket.establish();
  if (status == Status::failed) return fail(socket.failure(), socket.detail());
  if (status == Status::ok) {
    write_request();
    read_response();
  }
  if (try_.connection) set_timer();
} catch (const std::bad_alloc&) {
  fail_for_memory();
}

bool Relay::begin_try() {
  using enum Upstream::Reuse;
  const auto reuse = wants_new_connection_ ? never : is_repeatable() ? freely : checked;
  if (!std::exchange(wants_new_connection_, false)) {
    auto picked = pool_.pick(request_.client.address, failed_);
    if (!picked) {
      last_failure_ ? close() : fail(Failure::no_server);
      return false;
    }
    upstream_ = std::move(picked);
  }
  Outcome& outcome = responder_.outcome();
  outcome.server = upstream_->backend().label;
  if (++outcome.tries > 1) context_.counters.retries.add();

  try_.connection = upstream_->take(pool_.shared(), *this, reuse);
  try_.connection->parser.begin(request_.method == std::string_view("HEAD"));
  try_.started = last_progress_ = context_.now();
  return true;
}

void Relay::write_request() {
  engine::BackendSocket& socket = try_.connection->socket;
  while (try_.writing) {
    const std::string_view data = upload_.next();
    if (data.empty()) break;
    const auto [status, count] = socket.write(data);
    if (status == Status::blocked) break;
    // A backend that has stopped reading may have answered first (RFC 9112 §9.5).
    try_.writing = status == Status::ok;
    upload_.advance(count);
    last_progress_ = context_.now();
  }
  // RFC 9220 §3: the end of the stream is TCP's FIN.
  if (try_.tunnel && try_.writing && upload_.is_complete()) {
    try_.writing = socket.end_writing() == Status::blocked;
  }
  if (const size_t credit = upload_.take_credit()) downstream_.release(credit);
}

void Relay::read_response() {
  if (!try_.unparsed.empty()) consume({});
  for (int reads = 0; try_.connection; ++reads) {
    if (reads == kReadsPerTurn) return context_.poller.schedule(*this);
    // What the client cannot take stays with the kernel, whose window then stops the backend.
    const size_t room = responder_.began() ? downstream_.send_room() : size_t{16} << 10;
    if (room == 0) return;
    const auto buffer =
        std::span(context_.read_buffer).first(std::min(room, context_.read_buffer.size()));
    const auto [status, count] = try_.connection->socket.read(buffer);
    if (status == Status::blocked) return;
    if (status != Status::ok) return on_close(status);
    try_.heard = true;
    last_progress_ = context_.now();
    consume({buffer.data(), count});
  }
}

void Relay::consume(std::string_view input) {
  std::string joined = std::exchange(try_.unparsed, {});
  if (!joined.empty()) input = joined.append(input);
  if (parse(input) && !input.empty()) try_.unparsed = input;
}

bool Relay::parse(std::string_view& input) {
  http::ResponseParser& parser = try_.connection->parser;
  while (!try_.tunnel) {
    switch (parser.next(input, downstream_.send_room())) {
      case Event::need_more: return true;
      case Event::head:
        if (!on_head()) return false;
        break;
      case Event::body: responder_.send_body(parser.body()); break;
      case Event::end:
        http::remove_hop_by_hop(parser.fields());
        responder_.finish(parser.fields());
        // Anything left over, in either direction, would be read as part of the next exchange.
        release_connection(parser.keep_alive() && input.empty() && upload_.is_complete() &&
                           try_.writing && !is_websocket());
        close();
        return false;
      case Event::malformed:
        fail(Failure::bad_response, "the response is not valid HTTP/1.1");
        return false;
    }
  }
  const std::string_view part = input.substr(0, downstream_.send_room());
  responder_.send_body(part);
  input.remove_prefix(part.size());
  return true;
}

bool Relay::on_head() {
  unsigned status = try_.connection->parser.status();
  http::Fields& fields = try_.connection->parser.fields();
  if (status == 101) {
    if (!accept_websocket(fields)) {
      fail(Failure::bad_response, "it switched protocols, and not as it was asked to");
      return false;
    }
    status = 200;
  } else if (is_websocket() && status / 100 == 2) {
    // To the client, any 2xx says that the WebSocket is open.
    fail(Failure::not_upgraded);
    return false;
  }

  http::remove_hop_by_hop(fields);
  if (status < 200) {
    if (++interim_count_ <= kMaxInterimResponses) responder_.send_interim(status, fields);
    return true;
  }
  upstream_->record_success();
  context_.counters.backend_latency.record(context_.now() - try_.started);
  responder_.send_head(status, fields);
  return true;
}

// RFC 6455 §4.1, and RFC 8441 §5 for what the client is told.
bool Relay::accept_websocket(http::Fields& fields) {
  const std::string* upgrade = http::find_field(fields, "upgrade");
  const std::string* accept = http::find_field(fields, "sec-websocket-accept");
  if (!is_websocket() || upgrade == nullptr || !http::equal_ignoring_case(*upgrade, "websocket") ||
      accept == nullptr || *accept != websocket_accept(websocket_key_)) {
    return false;
  }
  std::erase_if(fields,
                [](const http::Field& field) { return field.name == "sec-websocket-accept"; });
  try_.tunnel = true;
  upload_.open_tunnel();
  context_.poller.schedule(*this);
  return true;
}

void Relay::on_close(Status status) {
  const BackendConnection& connection = *try_.connection;
  if (status == Status::ended && (try_.tunnel || connection.parser.ends_at_close())) {
    responder_.finish();
    return close();
  }
  fail(connection.socket.failure(), connection.socket.detail());
}

void Relay::set_timer() {
  base::Duration limit = options().idle_timeout;
  if (try_.connection && !try_.connection->socket.established()) {
    limit = options().connect_timeout;
  } else if (try_.tunnel) {
    limit = options().websocket_timeout;
  } else if (!responder_.began() && (upload_.is_complete() || is_websocket())) {
    limit = options().response_timeout;
  }
  timer_.set(last_progress_ + limit);
}

void Relay::on_timeout() try {
  if (try_.connection && !try_.connection->socket.established()) {
    return fail(Failure::connect_timeout, "connecting timed out");
  }
  const bool client_stalled = !try_.connection || upload_.waits_for_client() ||
                              (responder_.began() && downstream_.send_room() == 0);
  fail(client_stalled ? Failure::client_timeout : Failure::server_timeout, "it fell silent");
} catch (const std::bad_alloc&) {
  fail_for_memory();
}

bool Relay::is_repeatable() const {
  return is_idempotent(request_.method) || is_websocket();
}

// RFC 9110 §9.2.2. A request that a server is slow over is not given to another to be slow over.
bool Relay::may_retry(Failure failure) const {
  if (responder_.began() || failure == Failure::server_timeout) return false;
  return spec_of(failure).blames_server &&
         (!upload_.began() || (is_repeatable() && upload_.is_replayable()));
}

void Relay::fail(Failure failure, const char* detail) {
  // A server may close an idle connection at any time (RFC 9112 §9.5), and is none the worse.
  const bool stale =
      failure == Failure::closed && try_.connection && try_.connection->reused && !try_.heard;
  const bool retry = may_retry(failure) && (stale || failed_.size() < options().retries);
  if (!stale || !retry) context_.counters.failures[static_cast<size_t>(failure)].add();
  if (!stale && spec_of(failure).blames_server) upstream_->record_failure(pool_.shared(), detail);
  last_failure_ = failure;
  if (!retry) return close();

  release_connection(false);
  timer_.cancel();
  upload_.rewind();
  wants_new_connection_ = stale;
  if (!stale) failed_.push_back(upstream_);
  context_.poller.schedule(*this);
}

void Relay::fail_for_memory() {
  if (!base::had_memory_for([&] { fail(Failure::no_resources); })) responder_.abort();
}

void Relay::release_connection(bool keep) {
  if (try_.connection) upstream_->give_back(std::move(try_.connection), pool_.shared(), keep);
  try_ = {};
}

// A response that has not ended by now has failed.
void Relay::close() {
  release_connection(false);
  timer_.cancel();
  unlink();
  if (const size_t credit = upload_.discard()) downstream_.release(credit);
  if (responder_.ended()) return;
  const FailureSpec& failure = spec_of(*last_failure_);
  responder_.outcome().error = failure.name;
  if (responder_.began()) {
    responder_.abort();
  } else {
    responder_.send_status(failure.status);
  }
}

}  // namespace quicedge::proxy
