#include "http/h3/response_stream.h"

namespace quicedge::http::h3 {

using Outcome = ResponseStream::Listener::Outcome;

ResponseStream::ResponseStream(Session& session, engine::StreamId id, const Fields& head,
                               Listener& listener)
    : MessageStream(session, id),
      listener_(&listener),
      is_head_request_(head.find(":method") == "HEAD"),
      is_connect_(head.find(":method") == "CONNECT") {
  if (session.webtransport() != nullptr && is_connect_)
    webtransport_ = std::make_unique<WebTransportSession>(*session.webtransport(), id);
  write_fields({}, head);
}

ResponseStream::~ResponseStream() {
  report();
}

void ResponseStream::report() {
  // We reset a stream of our own accord only for a fault in its response.
  const Outcome outcome = outcome_.value_or(reset_error() ? Outcome::malformed : Outcome::lost);
  if (listener_ != nullptr) std::exchange(listener_, nullptr)->on_closed(outcome);
}

void ResponseStream::finish(const Fields& trailers) {
  if (!trailers.empty()) write_fields({}, trailers);
  write_end();
  request_ended_ = true;
}

void ResponseStream::abandon() {
  detach();
  if (!request_ended_ || !input_ended()) reset(kRequestCancelled);
}

void ResponseStream::fail(Outcome outcome) {
  if (outcome_ || reset_error()) return;
  outcome_ = outcome;
  reset(kRequestCancelled);
}

void ResponseStream::on_refused() {
  fail(status_ == 0 ? Outcome::unprocessed : Outcome::reset);
}

// RFC 9114 §4.1.1.
void ResponseStream::on_peer_reset(uint64_t error) {
  fail(error == kRequestRejected && status_ == 0 ? Outcome::unprocessed : Outcome::reset);
}

void ResponseStream::maintain() {
  stop_reading(*reset_error());
  report();
}

MessageStream::Head ResponseStream::read_head(const Section& section) {
  Head head;
  head.verdict = session().workspace().sections.read_response(
      section, session().settings().max_field_section, status_, fields_, head.length);
  if (head.verdict == Verdict::too_large) reset(kExcessiveLoad);
  head.is_interim = status_ < 200;
  head.is_tunnel = is_connect_ && status_ / 100 == 2;
  // RFC 9110 §6.4.1.
  if (is_head_request_ || status_ == 204 || status_ == 304) head.length = 0;
  if (head.is_tunnel) head.length.reset();
  return head;
}

void ResponseStream::on_head(bool /*ends*/) {
  if (listener_ != nullptr) listener_->on_head(status_, fields_);
}

void ResponseStream::on_body(wire::Bytes data) {
  if (listener_ != nullptr) listener_->on_body(data);
}

void ResponseStream::on_end(const Fields& trailers) {
  outcome_ = Outcome::complete;
  if (listener_ != nullptr) listener_->on_end(trailers);
}

}  // namespace quicedge::http::h3
