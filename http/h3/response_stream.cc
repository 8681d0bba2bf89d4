#include "http/h3/response_stream.h"

namespace quicedge::http::h3 {

ResponseStream::ResponseStream(Session& session, engine::StreamId id, const RequestHead& head,
                               Listener& listener)
    : MessageStream(session, id),
      listener_(listener),
      is_head_request_(head.method == "HEAD"),
      is_connect_(head.opens_websocket) {
  const std::array<Field, 5> pseudo = {{{":method", is_connect_ ? "CONNECT" : head.method},
                                        {":scheme", "https"},
                                        {":authority", head.authority},
                                        {":path", head.target},
                                        {":protocol", "websocket"}}};
  for (const Field& field : head.fields) fields_.add(field.name, field.value);
  if (head.content_length) fields_.add("content-length", std::to_string(*head.content_length));
  write_fields(std::span(pseudo).first(is_connect_ ? 5 : 4), fields_);
  if (head.ended) write_end();
}

ResponseStream::~ResponseStream() {
  listener_.on_closed(outcome_);
}

void ResponseStream::finish(const Fields& trailers) {
  if (!trailers.empty()) write_fields({}, trailers);
  write_end();
}

void ResponseStream::on_refused() {
  if (status_ == 0) outcome_ = Listener::Outcome::unprocessed;
  cancel();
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
  listener_.on_head(status_, fields_);
}

void ResponseStream::on_end(const Fields& trailers) {
  outcome_ = Listener::Outcome::complete;
  listener_.on_end(trailers);
}

}  // namespace quicedge::http::h3
