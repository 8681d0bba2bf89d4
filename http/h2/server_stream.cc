#include "http/h2/server_session.h"
#include "http/request.h"

namespace quicedge::http::h2 {
namespace {

constexpr size_t kFieldOverhead = 32;  // RFC 9113 §6.5.2
// What a stream may hold however full the connection is, so that stalled streams cannot starve it.
constexpr size_t kOwnShare = size_t{16} << 10;

}  // namespace

ServerStream::ServerStream(ServerSession& session, StreamId id)
    : session_(session),
      id_(id),
      moved_(session.channel_.now()),
      request_(session.server_, session.channel_) {}

bool ServerStream::add_header(const Field& field) {
  section_size_ += field.name.size() + field.value.size() + kFieldOverhead;
  std::string* pseudo = started_ ? nullptr : pseudo_header(head_, field.name);
  section_count_ += pseudo == nullptr;
  if (section_size_ > session_.settings_.max_field_section ||
      section_count_ > session_.settings_.max_headers) {
    head_.refusal = 431;
    return !started_;
  }
  if (pseudo != nullptr) {
    *pseudo = field.value;
  } else {
    (started_ ? request_trailers_ : head_.fields).add(field.name, field.value);
  }
  return true;
}

void ServerStream::note_news() {
  if (!has_news_) session_.news_.push_back(id_);
  has_news_ = true;
  session_.channel_.wake();
}

void ServerStream::send_interim(unsigned status, const Fields& fields) {
  if (status_ != 0 || aborted_) return;
  session_.send_response(id_, status, fields, /*has_body=*/true);
  session_.channel_.wake();
}

void ServerStream::send_head(unsigned status, const Fields& fields) {
  if (status_ != 0) return;
  fields_ = fields;
  status_ = status;
  moved_ = session_.channel_.now();
  note_news();
}

void ServerStream::send_body(wire::Bytes data) {
  if (request_.is_answered()) return;
  if (body_.empty()) moved_ = session_.channel_.now();
  body_.push(wire::as_text(data));
  session_.send_bytes_ += data.size();
  request_.offer_room(room());
  note_news();
}

void ServerStream::finish(const Fields& trailers) {
  if (status_ == 0) abort();
  if (request_.is_answered()) return;
  if (body_.empty()) moved_ = session_.channel_.now();
  trailers_ = trailers;
  finished_ = true;
  request_.set_answered();
  note_news();
}

void ServerStream::abort() {
  request_.set_answered();
  aborted_ = true;
  session_.reset(id_, NGHTTP2_INTERNAL_ERROR);
  session_.channel_.wake();
}

// The head waits until now, so that it can end a response without a body. gRPC depends on that.
void ServerStream::submit() {
  has_news_ = false;
  if (aborted_) return;
  if (submitted_) return session_.resume(id_);
  submitted_ = true;
  session_.send_response(id_, status_, std::exchange(fields_, {}),
                         !(finished_ && body_.empty() && trailers_.empty()));
}

Session::BodyPart ServerStream::read(std::span<char> out) {
  const size_t size = body_.view().copy(out.data(), out.size());
  body_.pop(size);
  session_.send_bytes_ -= size;
  session_.progress_ += size;
  if (size > 0) moved_ = session_.sent_data_at_ = session_.channel_.now();
  return {size, finished_ && body_.empty(), &trailers_};
}

size_t ServerStream::room() const {
  const auto left = [](size_t limit, size_t used) { return limit - std::min(limit, used); };
  engine::TcpChannel& channel = session_.channel_;
  const size_t limit = channel.own_account().send_limit(
      channel.limits().send_buffer, session_.send_bytes_, channel.latest_settings().limits);
  return aborted_
             ? 0
             : std::min(left(TcpRequest::kReadAhead, body_.size()),
                        std::max(left(limit, session_.send_bytes_), left(kOwnShare, body_.size())));
}

bool ServerStream::waits_its_turn() const {
  return nghttp2_session_get_stream_remote_window_size(session_.get(), id_) > 0;
}

void ServerStream::release(size_t count) {
  count = std::min(count, request_.unreleased());
  request_.release(count);
  session_.release(id_, count);
  if (nghttp2_session_want_write(session_.get())) session_.channel_.wake();
}

}  // namespace quicedge::http::h2
