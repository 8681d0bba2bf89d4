#include "http/h3/stream.h"

#include <boost/container/small_vector.hpp>
#include <cctype>
#include <charconv>

#include "http/h3/session.h"

namespace quicedge::http {
namespace {

// What a stream takes from its backend ahead of the network. Bytes in flight come on top.
constexpr size_t kReadAhead = size_t{128} << 10;
// What it may hold however full the connection is, so that stalled streams cannot starve it.
constexpr size_t kOwnShare = SendBuffer::kChunkSize;
constexpr size_t kFieldOverhead = 32;  // RFC 9114 §4.2.2

using Lines = boost::container::small_vector<nghttp3_nv, 16>;

Lines to_lines(std::string_view status, const Fields& fields) {
  Lines lines;
  const auto add = [&](std::string_view name, std::string_view value) {
    lines.push_back({wire::as_bytes(name).data(), wire::as_bytes(value).data(), name.size(),
                     value.size(), NGHTTP3_NV_FLAG_NONE});
  };
  if (!status.empty()) add(":status", status);
  for (const Field& field : fields) add(field.name, field.value);
  return lines;
}

// RFC 9110 §9.2.1.
bool is_safe(std::string_view method) {
  return method == "GET" || method == "HEAD" || method == "OPTIONS" || method == "TRACE";
}

std::string* pseudo_field(Request& request, std::string_view name) {
  if (!name.starts_with(':')) return nullptr;
  if (name == ":method") return &request.method;
  if (name == ":scheme") return &request.scheme;
  if (name == ":authority") return &request.authority;
  return name == ":path" ? &request.path : &request.protocol;  // nghttp3 lets no other through
}

}  // namespace

Stream::Stream(Session& session, int64_t id) : session_(session), id_(id) {
  session_.server().open_requests.add();
  ++session_.quic().usage().open_streams;
}

Stream::~Stream() {
  exchange_.reset();
  session_.server().open_requests.subtract();
  --session_.quic().usage().open_streams;
  session_.quic().usage().send_bytes -= body_.size();
  session_.quic().usage().held_bytes -= section_size_;
  session_.quic().extend_connection_window(unreleased_);
}

size_t Stream::look_ahead(wire::Bytes data, bool fin) {
  const size_t size = field_counter_.feed(data);
  end_in_sight_ = fin && size == data.size();
  return size;
}

bool Stream::is_malformed() const {
  return field_counter_.has_empty_head() || (length_ && field_counter_.body_size() > *length_);
}

void Stream::on_field(std::string_view name, std::string_view value) {
  if (input_ == Input::head && name == "content-length") {  // nghttp3 has found it to be a number
    std::from_chars(value.begin(), value.end(), length_.emplace());
  }
  // nghttp3 1.8 does not look at a value of one byte. Left uncounted, it is refused as the rest
  // are.
  if (value.size() == 1 && std::iscntrl(static_cast<uint8_t>(value[0])) != 0) return;
  ++field_count_;
  // nghttp3 1.8 announces this limit, and leaves it to us.
  const size_t limit = session_.settings().max_field_section;
  if (section_size_ > limit) return;
  const size_t size = name.size() + value.size() + kFieldOverhead;
  section_size_ += size;
  session_.quic().usage().held_bytes += size;
  if (section_size_ > limit) return;

  if (std::string* pseudo = pseudo_field(request_, name)) {
    *pseudo = value;
    return;
  }
  Fields& fields = input_ == Input::head ? request_.fields : trailers_;
  if (fields.empty()) fields.reserve(16);
  fields.push_back({std::string(name), std::string(value)});
}

bool Stream::all_fields_arrived() {
  if (field_count_ != field_counter_.lines()) reset(NGHTTP3_H3_MESSAGE_ERROR);
  return output_ != Output::reset;
}

void Stream::on_head() {
  if (end_in_sight_ && lacks_body()) reset(NGHTTP3_H3_MESSAGE_ERROR);
  if (!all_fields_arrived()) return;
  if (section_size_ > session_.settings().max_field_section) request_.refusal = 431;
  session_.quic().usage().held_bytes -= std::exchange(section_size_, 0);
  if (request_.authority.empty()) {
    const auto host = std::ranges::find(request_.fields, "host", &Field::name);
    if (host != request_.fields.end()) request_.authority = host->value;
  }
  request_.ended = ended_with_head_ = end_in_sight_;
  input_ = Input::held;
  // Early data may be a replay, and no backend must act on one (RFC 8470 §6.1).
  if (session_.handshake_complete() || is_safe(request_.method)) start();
}

void Stream::on_trailers() {
  if (all_fields_arrived() && section_size_ > session_.settings().max_field_section) {
    reset(NGHTTP3_H3_EXCESSIVE_LOAD);
  }
}

void Stream::on_handshake_complete() {
  if (input_ == Input::held && output_ != Output::reset) start();
}

void Stream::start() {
  input_ = Input::started;
  session_.describe_client(request_);
  exchange_ = session_.server().handler().start(std::move(request_), *this);

  if (exchange_ && !held_body_.empty()) exchange_->on_body(held_body_);
  held_body_ = wire::Buffer();
  if (input_ended_) pass_end();
}

void Stream::on_body(wire::Bytes data) {
  unreleased_ += data.size();
  if (output_ >= Output::finished) {
    release(data.size());
  } else if (input_ == Input::held) {
    held_body_.insert(held_body_.end(), data.begin(), data.end());
  } else if (exchange_) {
    exchange_->on_body(data);
  }
}

void Stream::on_end() {
  // RFC 9114 §7.1, §4.1 and §4.1.2.
  if (!field_counter_.between_frames()) return session_.fail(NGHTTP3_ERR_H3_FRAME_ERROR);
  if (!field_counter_.has_head()) return reset(NGHTTP3_H3_REQUEST_INCOMPLETE);
  if (lacks_body()) return reset(NGHTTP3_H3_MESSAGE_ERROR);
  input_ended_ = true;
  pass_end();
}

void Stream::pass_end() {
  if (exchange_ && !ended_with_head_ && output_ < Output::finished) exchange_->on_end(trailers_);
}

void Stream::on_client_reset() {
  // After a whole response, that is only the client's answer to our STOP_SENDING.
  if (!input_ended_ && output_ != Output::finished) reset(NGHTTP3_H3_REQUEST_CANCELLED);
}

void Stream::reset(uint64_t error) {
  if (std::exchange(output_, Output::reset) == Output::reset) return;
  nghttp3_conn_shutdown_stream_write(session_.http(), id_);
  session_.quic().reset(id_, error);
  reset_error_ = error;
  session_.schedule(*this);
  session_.quic().wake();
}

void Stream::maintain() {
  if (output_ == Output::reset) {
    exchange_.reset();
    stop_reading(reset_error_);
  } else if (output_ == Output::finished) {
    if (!input_ended_) stop_upload();
  } else if (room() == 0) {
    session_.schedule(*this);
  } else if (exchange_) {
    exchange_->on_send_room();
  }
}

// RFC 9114 §4.1. It waits until the response's body has arrived, since some clients take
// STOP_SENDING for the end of the whole exchange.
void Stream::stop_upload() {
  if (body_.size() > 0) return session_.schedule(*this);
  stop_reading(NGHTTP3_H3_NO_ERROR);
}

void Stream::stop_reading(uint64_t error) {
  session_.quic().stop_reading(id_, error);
  session_.quic().wake();
}

void Stream::send_interim(unsigned status, const Fields& fields) {
  if (output_ != Output::none) return;
  const std::string code = std::to_string(status);
  const Lines lines = to_lines(code, fields);
  check(nghttp3_conn_submit_info(session_.http(), id_, lines.data(), lines.size()));
}

void Stream::send_head(unsigned status, const Fields& fields) {
  if (output_ != Output::none) return;
  output_ = Output::body;
  static constexpr nghttp3_data_reader kReader = {
      [](nghttp3_conn*, int64_t, nghttp3_vec* out, size_t, uint32_t* flags, void*, void* self) {
        return static_cast<Stream*>(self)->next_body(*out, *flags);
      }};
  const std::string code = std::to_string(status);
  const Lines lines = to_lines(code, fields);
  check(nghttp3_conn_submit_response(session_.http(), id_, lines.data(), lines.size(), &kReader));
}

void Stream::send_body(wire::Bytes data) {
  if (output_ != Output::body || data.empty()) return;
  session_.quic().usage().send_bytes +=
      data.size();  // first, as append() counts them even if it throws
  body_.append(data);
  if (room() == 0) session_.schedule(*this);
  check(nghttp3_conn_resume_stream(session_.http(), id_));
}

void Stream::finish(const Fields& trailers) {
  if (output_ == Output::none) abort();
  if (output_ != Output::body) return;
  output_ = Output::finished;
  response_trailers_ = trailers;
  if (!input_ended_ && !ended_with_head_) session_.schedule(*this);
  check(nghttp3_conn_resume_stream(session_.http(), id_));
}

nghttp3_ssize Stream::next_body(nghttp3_vec& out, uint32_t& flags) try {
  const wire::MutableBytes run = body_.take();
  out = {run.data(), run.size()};
  if (output_ != Output::finished || body_.untaken() > 0) {
    return run.empty() ? NGHTTP3_ERR_WOULDBLOCK : 1;
  }
  flags |= NGHTTP3_DATA_FLAG_EOF;
  if (!response_trailers_.empty()) {
    flags |= NGHTTP3_DATA_FLAG_NO_END_STREAM;
    const Lines lines = to_lines({}, response_trailers_);
    if (nghttp3_conn_submit_trailers(session_.http(), id_, lines.data(), lines.size()) != 0) {
      return NGHTTP3_ERR_CALLBACK_FAILURE;
    }
  }
  return run.empty() ? 0 : 1;
} catch (const std::bad_alloc&) {
  session_.fail(NGHTTP3_ERR_NOMEM);
  return NGHTTP3_ERR_CALLBACK_FAILURE;
}

void Stream::on_acknowledged(size_t count) {
  body_.acknowledge(count);
  session_.quic().usage().send_bytes -= count;
}

size_t Stream::room() const {
  const auto left = [](size_t limit, size_t used) { return limit - std::min(limit, used); };
  const size_t shared =
      left(session_.quic().limits().send_buffer, session_.quic().usage().send_bytes);
  const size_t room =
      std::min(left(kReadAhead, body_.untaken()), std::max(shared, left(kOwnShare, body_.size())));
  return room < kOwnShare / 2 ? 0 : room;  // not worth a system call
}

size_t Stream::send_room() const {
  const size_t bytes = output_ == Output::reset ? 0 : room();
  if (bytes == 0) session_.schedule(*this);
  return bytes;
}

void Stream::release(size_t count) {
  count = std::min(count, unreleased_);
  unreleased_ -= count;
  session_.quic().extend_windows(id_, count);
  session_.quic().wake();
}

void Stream::check(int nghttp3_result) {
  if (nghttp3_result != 0) session_.fail(nghttp3_result);
  session_.quic().wake();
}

}  // namespace quicedge::http
