#include "proxy/relay.h"

#include "base/out_of_memory.h"
#include "http/request.h"
#include "proxy/forwarded_request.h"

namespace quicedge::proxy {
namespace {

// Interim responses are outside the body's back-pressure, so their number is bounded instead.
constexpr unsigned kMaxInterimResponses = 16;

Failure failure_of(http::ClientFailure::Kind kind) {
  using Kind = http::ClientFailure::Kind;
  switch (kind) {
    case Kind::no_resources: return Failure::no_resources;
    case Kind::connect_failed: return Failure::connect_failed;
    case Kind::tls_failed: return Failure::tls_failed;
    case Kind::bad_response: return Failure::bad_response;
    case Kind::not_upgraded: return Failure::not_upgraded;
    case Kind::reset: return Failure::stream_reset;
    case Kind::closed: break;
  }
  return Failure::closed;
}

}  // namespace

Relay::Relay(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes, const ServedRoute& route,
             http::Request&& request, const std::optional<std::string>& target,
             http::Downstream& downstream)
    : context_(context),
      routes_(std::move(routes)),
      route_(route),
      pool_(*routes_->pools[*route.route.pool]),
      downstream_(downstream),
      request_(std::move(request)),
      affinity_(pool_.affinity_of(request_)),
      exchange_(pool_.codec().make_exchange(
          context,
          ForwardedRequest(request_, target ? *target : request_.path, rules().request_headers)
              .head())),
      responder_(context, request_, downstream, route, this),
      timer_(context.timers, [this] { on_timeout(); }),
      last_progress_(context.now()) {
  responder_.set_pool(pool_.shared().settings().name, pool_.traffic());
  context_.poller.schedule(*this);
}

void Relay::on_body(wire::Bytes data) {
  responder_.outcome().bytes_received += data.size();
  if (responder_.ended()) {
    downstream_.release(data.size());
  } else if (rules().max_body && responder_.outcome().bytes_received > *rules().max_body &&
             !is_tunnel()) {
    route_.state->count_refusal(Rule::max_body);
    fail(Failure::body_too_large);
    downstream_.release(data.size());
  } else if (exchange_->add_body(wire::as_text(data))) {
    context_.poller.schedule(*this);
  } else {
    fail(Failure::bad_request_body);
    downstream_.release(data.size());
  }
}

void Relay::on_end(const http::Fields& trailers) {
  if (responder_.ended()) return;
  const auto kept = forwarded_trailers(trailers, rules().request_headers);
  if (!kept || !exchange_->end_request({kept->data(), kept->size()})) {
    return fail(Failure::bad_request_body);
  }
  context_.poller.schedule(*this);
}

void Relay::on_send_room() {
  if (responder_.ended() && !responder_.is_compressing()) return;
  client_was_slow_ = true;
  on_progress();
  context_.poller.schedule(*this);
}

engine::SocketCapacity Relay::socket_capacity() {
  engine::SocketCapacity capacity = exchange_->socket_capacity();
  capacity.receiving += responder_.memory();
  return capacity;
}

bool Relay::wasted_a_connection() const {
  return upstream_ &&
         (is_tunnel() || last_failure_ == Failure::body_too_large ||
          last_failure_ == Failure::bad_request_body || last_failure_ == Failure::client_timeout);
}

void Relay::run() try {
  responder_.flush();
  if (responder_.ended()) return close();
  if (!exchange_->can_begin()) return set_timer();
  if (!lease_ && !find_server()) return;
  if (!attempt_began_) begin_attempt();

  const auto status = exchange_->advance(*this);
  responder_.flush();
  switch (status) {
    case http::ClientExchange::Status::pending: return set_timer();
    case http::ClientExchange::Status::complete: return close();
    case http::ClientExchange::Status::failed: break;
  }
  const http::ClientFailure failure = exchange_->failure();
  fail(failure_of(failure.kind), failure.detail, failure.stale_connection);
} catch (const std::bad_alloc&) {
  fail_for_memory();
}

// If it finds none, the request waits in the pool's queue or has failed.
bool Relay::find_server() {
  if (is_waiting()) return false;
  if (choose_server()) return true;
  if (!must_wait_ && last_failure_) {
    close();
  } else if (!must_wait_) {
    fail(Failure::no_server);
  } else if (pool_.queue().add(*this, options().max_queue)) {
    timer_.set(context_.now() + options().queue_timeout);
  } else {
    fail(Failure::queue_full);
  }
  return false;
}

bool Relay::on_turn() {
  if (base::had_memory_for([this] { choose_server(); }) && must_wait_) return false;
  timer_.cancel();
  context_.poller.schedule_soon(*this);
  return true;
}

bool Relay::choose_server() {
  WorkerPool::Choice choice = pool_.pick(affinity_, failed_, *this);
  must_wait_ = choice.wait != WorkerPool::Wait::no;
  pinned = choice.wait == WorkerPool::Wait::for_own_server;
  if (!choice.upstream) return false;
  upstream_ = std::move(choice.upstream);
  lease_.emplace(*upstream_, choice.has_slot ? &pool_.queue() : nullptr);
  return true;
}

void Relay::begin_attempt() {
  using Reuse = http::ConnectionOptions::Reuse;
  Reuse reuse = is_repeatable() ? Reuse::freely : Reuse::checked;
  if (std::exchange(wants_new_connection_, false)) reuse = Reuse::never;
  Outcome& outcome = responder_.outcome();
  outcome.server = upstream_->server().label;
  if (++outcome.tries > 1) context_.counters.retries.add();

  const auto connection =
      exchange_->begin(upstream_->connections(),
                       {pool_.shared().tls(), reuse, options().keepalive_connections,
                        options().keepalive_timeout, request_.connection},
                       *this);
  if (connection == http::ClientExchange::Connection::reused) {
    context_.counters.connections_reused.add();
  } else {
    context_.counters.connections_opened.add();
  }
  attempt_began_ = last_progress_ = context_.now();
}

void Relay::on_interim(unsigned status, http::Fields& fields) {
  if (++interim_count_ <= kMaxInterimResponses) responder_.send_interim(status, fields);
}

void Relay::on_head(unsigned status, http::Fields& fields) {
  const base::Duration latency = context_.now() - *attempt_began_;
  upstream_->record_success();
  upstream_->traffic().count_response(status, latency);
  context_.counters.backend_latency.record(latency);
  if (!options().sticky_cookie.empty() && upstream_->cookie != affinity_.cookie) {
    fields.add("set-cookie", options().sticky_cookie + "=" + upstream_->cookie +
                                 "; Path=/; Secure; HttpOnly; SameSite=Lax");
  }
  responder_.send_head(status, fields);
}

void Relay::on_body_sent(size_t count) {
  upstream_->traffic().request_bytes.add(count);
  downstream_.release(count);
}

void Relay::on_response_body(std::string_view data) {
  upstream_->traffic().response_bytes.add(data.size());
  responder_.send_body(data);
}

void Relay::set_timer() {
  base::Duration limit = options().idle_timeout;
  if (exchange_->is_connecting()) {
    limit = options().connect_timeout;
  } else if (is_tunnel() && responder_.outcome().status / 100 == 2) {
    limit = options().websocket_timeout;
  } else if (!responder_.began() && (exchange_->request_is_sent() || is_tunnel())) {
    limit = options().response_timeout;
  }
  timer_.set(last_progress_ + limit);
}

void Relay::on_timeout() try {
  if (is_waiting()) return fail(Failure::queue_timeout);
  if (exchange_->is_connecting()) return fail(Failure::connect_timeout, "connecting timed out");
  if (downstream_.send_room() == 0 && downstream_.waits_its_turn()) {
    on_progress();
    return set_timer();
  }
  const bool client_stalled = !attempt_began_ || exchange_->awaits_body() ||
                              (responder_.began() && downstream_.send_room() == 0);
  fail(client_stalled ? Failure::client_timeout : Failure::server_timeout, "it timed out");
} catch (const std::bad_alloc&) {
  fail_for_memory();
}

bool Relay::is_repeatable() const {
  return http::is_idempotent(request_.method) || is_tunnel();
}

// A server may give up on a slow client, who must not be able to get it ejected that way.
bool Relay::blames_server(Failure failure) const {
  if (failure == Failure::closed && (exchange_->awaits_body() || client_was_slow_)) return false;
  return spec_of(failure).blames_server;
}

// RFC 9110 §9.2.2. A request that timed out is not retried, since it may slow every server down.
bool Relay::may_retry(Failure failure) const {
  if (responder_.began() || failure == Failure::server_timeout) return false;
  return spec_of(failure).blames_server &&
         (!exchange_->request_began() || (is_repeatable() && exchange_->can_rewind()));
}

// A stale connection is no fault of the server, which gets the request again on a new one.
void Relay::fail(Failure failure, const char* detail, bool stale_connection) {
  const bool retry = may_retry(failure) && (stale_connection || failed_.size() < options().retries);
  if (!stale_connection || !retry) context_.counters.failures[static_cast<size_t>(failure)].add();
  if (!stale_connection && blames_server(failure)) {
    upstream_->record_failure(pool_.shared().settings().ejection, detail);
  }
  last_failure_ = failure;
  if (!retry) return close();

  exchange_->rewind();
  attempt_began_.reset();
  timer_.cancel();
  wants_new_connection_ = stale_connection;
  if (!stale_connection) {
    lease_.reset();
    failed_.push_back(upstream_);
  }
  context_.poller.schedule(*this);
}

void Relay::fail_for_memory() {
  if (responder_.ended()) responder_.abort();
  if (!base::had_memory_for([&] { fail(Failure::no_resources); })) responder_.abort();
}

// A response that has not ended by now has failed.
void Relay::close() {
  const size_t credit = exchange_->discard();
  attempt_began_.reset();
  lease_.reset();
  leave_queue();
  timer_.cancel();
  if (!responder_.is_compressing()) unlink();
  if (credit > 0) downstream_.release(credit);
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
