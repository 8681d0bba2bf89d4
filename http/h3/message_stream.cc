#include "http/h3/message_stream.h"

#include "http/h3/session.h"

namespace quicedge::http::h3 {
namespace {

// The progress that a message counts for, apart from the bytes of its body.
constexpr uint64_t kProgressOfAHead = 1024;

}  // namespace

MessageStream::MessageStream(Session& session, engine::StreamId id)
    : SendStream(session.send_queue(), id), session_(session) {
  ++session_.quic().usage().open_streams;
}

MessageStream::~MessageStream() {
  engine::Streams& quic = session_.quic();
  --quic.usage().open_streams;
  quic.usage().held_bytes -= held_;
  quic.usage().request_bytes -= unreleased_;
  if (unreleased_ > 0) quic.extend_connection_window(unreleased_);
}

bool MessageStream::is_reading() const {
  return !reset_error_ && !session_.quic().error();
}

void MessageStream::receive(wire::Bytes data, bool fin) {
  size_t credit = data.size();  // for all but the body
  while (is_reading()) {
    const auto piece = frames_.next(data);
    if (!piece) break;
    credit -= take(*piece, fin && data.empty());
  }
  if (fin) {
    session_.quic().extend_connection_window(credit);
    if (is_reading()) take_end();
  } else if (credit > 0) {
    session_.quic().extend_windows(id(), credit);
  }
}

size_t MessageStream::take(const FrameReader::Piece& piece, bool is_last_input) {
  if (piece.first && !allows(piece.type)) {
    // RFC 9114 §7.2.5: a client that has allowed no push finds every push ID too large.
    const bool is_push = piece.type == FrameType::push_promise && session_.role() == Role::client;
    session_.quic().close(is_push ? kIdError : kFrameUnexpected);
  } else if (piece.type == FrameType::headers) {
    take_headers(piece, is_last_input);
  } else if (piece.type == FrameType::data) {
    return take_body(piece);
  }
  return 0;
}

bool MessageStream::allows(FrameType type) const {
  if (type == FrameType::data) return stage_ == Stage::body;
  if (type != FrameType::headers) return is_unknown(type);
  return stage_ == Stage::head || (stage_ == Stage::body && !is_tunnel_);
}

void MessageStream::take_headers(const FrameReader::Piece& piece, bool is_last_input) {
  // Without a dynamic table, what lies beyond the limit can be skipped unread.
  const size_t room = session_.settings().max_field_section - partial_.size();
  Section section{piece.data.first(std::min(piece.data.size(), room))};
  truncated_ = (truncated_ && !piece.first) || piece.data.size() > room;
  section.truncated = truncated_;

  size_t& total = session_.quic().usage().held_bytes;
  wire::Buffer whole;
  if (!piece.first || !piece.last()) {
    partial_.insert(partial_.end(), section.encoded.begin(), section.encoded.end());
    total += partial_.capacity() - std::exchange(held_, partial_.capacity());
    if (!piece.last()) return;
    total -= std::exchange(held_, 0);
    section.encoded = whole = std::exchange(partial_, {});
  }
  if (stage_ == Stage::head) {
    take_head(section, is_last_input);
  } else {
    take_trailers(section);
  }
}

void MessageStream::take_head(const Section& section, bool ends) {
  const Head head = read_head(section);
  if (!accept(head.verdict)) return;
  if (!head.is_interim) {
    if (ends && head.length.value_or(0) > 0) return reset(kMessageError);
    session_.quic().usage().progress += kProgressOfAHead;
    stage_ = Stage::body;
    body_left_ = head.length;
    is_tunnel_ = head.is_tunnel;
  }
  on_head(ends);
}

void MessageStream::take_trailers(const Section& section) {
  stage_ = Stage::trailers_read;
  const size_t limit = session_.settings().max_field_section;
  const Verdict verdict = session_.workspace().sections.read_trailers(section, limit, trailers_);
  if (verdict == Verdict::too_large || trailers_.has_more_than(session_.settings().max_headers)) {
    reset(kExcessiveLoad);
  }
  accept(verdict);
  held_ = trailers_.memory();
  session_.quic().usage().held_bytes += held_;
}

bool MessageStream::accept(Verdict verdict) {
  if (verdict == Verdict::malformed) reset(kMessageError);
  if (verdict == Verdict::undecodable) session_.quic().close(kDecompressionFailed);
  return is_reading();
}

size_t MessageStream::take_body(const FrameReader::Piece& piece) {
  const size_t size = piece.data.size();
  if (size + piece.remaining > body_left_.value_or(UINT64_MAX)) {
    reset(kMessageError);
    return 0;
  }
  if (body_left_) *body_left_ -= size;
  session_.quic().usage().progress += size;
  unreleased_ += size;
  session_.quic().usage().request_bytes += size;
  if (size > 0) on_body(piece.data);
  return size;
}

// RFC 9114 §7.1, §4.1 and §4.1.2.
void MessageStream::take_end() {
  if (!frames_.between_frames()) return session_.quic().close(kFrameError);
  if (stage_ == Stage::head) return reset(incomplete_error());
  if (body_left_.value_or(0) > 0) return reset(kMessageError);
  stage_ = Stage::ended;
  on_end(trailers_);
}

void MessageStream::write_fields(std::span<const Field> pseudo, const Fields& fields) {
  write_frame(FrameType::headers, session_.workspace().encoder.encode(pseudo, fields));
}

void MessageStream::release(size_t count) {
  count = std::min(count, unreleased_);
  unreleased_ -= count;
  session_.quic().usage().request_bytes -= count;
  session_.quic().extend_windows(id(), count);
  session_.quic().wake();
}

void MessageStream::reset(uint64_t error) {
  if (reset_error_) return;
  reset_error_ = error;
  stop_sending();
  session_.quic().reset(id(), error);
  session_.schedule(*this);
  session_.quic().wake();
}

void MessageStream::stop_reading(uint64_t error) {
  session_.quic().stop_reading(id(), error);
  session_.quic().wake();
}

}  // namespace quicedge::http::h3
