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
    case Kind::closed: break;
  }
  return Failure::closed;
}

}  // namespace

Relay::Relay(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes,
             const balancer::Route& route, http::Request&& request,
             const std::optional<std::string>& target, http::Downstream& downstream)
    : context_(context),
      routes_(std::move(routes)),
      route_(route),
      pool_(*routes_->pools[*route.pool]),
      downstream_(downstream),
      request_(std::move(request)),
      exchange_(pool_.codec().make_exchange(
          context,
          ForwardedRequest(request_, target ? *target : request_.path, route.request_headers)
              .head())),
      responder_(context, request_, downstream, &route),
      timer_(context.timers, [this] { on_timeout(); }),
      last_progress_(context.now()) {
  responder_.outcome().pool = pool_.shared().settings().name;
  context_.poller.schedule(*this);
}

Relay::~Relay() {
  end_attempt();
}

void Relay::on_body(wire::Bytes data) {
  responder_.outcome().bytes_received += data.size();
  if (responder_.ended()) {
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
  const auto kept = forwarded_trailers(trailers, route_.request_headers);
  if (!kept || !exchange_->end_request({kept->data(), kept->size()})) {
    return fail(Failure::bad_request_body);
  }
  context_.poller.schedule(*this);
}

void Relay::on_send_room() {
  if (responder_.ended()) return;
  client_was_slow_ = true;
  on_progress();
  context_.poller.schedule(*this);
}

bool Relay::wasted_a_connection() const {
  return upstream_ && (is_websocket() || last_failure_ == Failure::bad_request_body ||
                       last_failure_ == Failure::client_timeout);
}

void Relay::run() try {
  if (!exchange_->can_begin()) return set_timer();
  if (!attempt_began_ && !begin_attempt()) return;

  switch (exchange_->advance(*this)) {
    case http::ClientExchange::Status::pending: return set_timer();
    case http::ClientExchange::Status::complete: return close();
    case http::ClientExchange::Status::failed: break;
  }
  const http::ClientFailure failure = exchange_->failure();
  fail(failure_of(failure.kind), failure.detail, failure.stale_connection);
} catch (const std::bad_alloc&) {
  fail_for_memory();
}

bool Relay::begin_attempt() {
  using Reuse = http::ConnectionOptions::Reuse;
  Reuse reuse = Reuse::never;
  if (!std::exchange(wants_new_connection_, false)) {
    auto picked = pool_.pick(request_.client.address, failed_);
    if (!picked) {
      if (last_failure_) {
        close();
      } else {
        fail(Failure::no_server);
      }
      return false;
    }
    upstream_ = std::move(picked);
    reuse = is_repeatable() ? Reuse::freely : Reuse::checked;
  }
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
  upstream_->begin_request();
  attempt_began_ = last_progress_ = context_.now();
  return true;
}

void Relay::end_attempt() {
  if (std::exchange(attempt_began_, std::nullopt)) upstream_->end_request();
}

void Relay::on_interim(unsigned status, http::Fields& fields) {
  if (++interim_count_ <= kMaxInterimResponses) responder_.send_interim(status, fields);
}

void Relay::on_head(unsigned status, http::Fields& fields) {
  upstream_->record_success();
  context_.counters.backend_latency.record(context_.now() - *attempt_began_);
  responder_.send_head(status, fields);
}

void Relay::set_timer() {
  base::Duration limit = options().idle_timeout;
  if (exchange_->is_connecting()) {
    limit = options().connect_timeout;
  } else if (is_websocket() && responder_.outcome().status / 100 == 2) {
    limit = options().websocket_timeout;
  } else if (!responder_.began() && (exchange_->request_is_sent() || is_websocket())) {
    limit = options().response_timeout;
  }
  timer_.set(last_progress_ + limit);
}

void Relay::on_timeout() try {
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
  return http::is_idempotent(request_.method) || is_websocket();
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
  end_attempt();
  timer_.cancel();
  wants_new_connection_ = stale_connection;
  if (!stale_connection) failed_.push_back(upstream_);
  context_.poller.schedule(*this);
}

void Relay::fail_for_memory() {
  if (!base::had_memory_for([&] { fail(Failure::no_resources); })) responder_.abort();
}

// A response that has not ended by now has failed.
void Relay::close() {
  const size_t credit = exchange_->discard();
  end_attempt();
  timer_.cancel();
  unlink();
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
