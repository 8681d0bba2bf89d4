#include "http/h3/session.h"

namespace quicedge::http {
namespace {

// The progress that a request counts for, apart from the bytes of its body.
constexpr uint64_t kProgressOfARequest = 1024;

std::string_view text_of(const nghttp3_rcbuf* buffer) {
  const nghttp3_vec text = nghttp3_rcbuf_get_buf(buffer);
  return wire::as_text({text.base, text.len});
}

Session& session_of(void* user_data) {
  return *static_cast<Session*>(user_data);
}

Stream& stream_of(void* user_data) {
  return *static_cast<Stream*>(user_data);
}

}  // namespace

nghttp3_callbacks Session::callbacks() {
  nghttp3_callbacks on{};
  on.begin_headers = [](nghttp3_conn* http, int64_t id, void* self, void*) {
    return nghttp3_conn_set_stream_user_data(http, id, session_of(self).find(id));
  };
  on.recv_header = [](nghttp3_conn*, int64_t, int32_t, nghttp3_rcbuf* name, nghttp3_rcbuf* value,
                      uint8_t, void* self, void* stream) {
    return session_of(self).guard(
        [&] { stream_of(stream).on_field(text_of(name), text_of(value)); });
  };
  on.recv_trailer = on.recv_header;
  on.end_headers = [](nghttp3_conn*, int64_t, int, void* self, void* stream) {
    session_of(self).quic_.usage().progress += kProgressOfARequest;
    return session_of(self).guard([&] { stream_of(stream).on_head(); });
  };
  on.end_trailers = [](nghttp3_conn*, int64_t, int, void*, void* stream) {
    stream_of(stream).on_trailers();
    return 0;
  };
  on.recv_data = [](nghttp3_conn*, int64_t, const uint8_t* data, size_t size, void* self,
                    void* stream) {
    session_of(self).quic_.usage().progress += size;
    return session_of(self).guard([&] { stream_of(stream).on_body({data, size}); });
  };
  on.acked_stream_data = [](nghttp3_conn*, int64_t, uint64_t count, void* self, void* stream) {
    session_of(self).quic_.usage().progress += count;
    stream_of(stream).on_acknowledged(count);
    return 0;
  };
  // There is no stop_sending: a request's comes with this, and streams of unknown types are read
  // and discarded (RFC 9114 §6.2).
  on.reset_stream = [](nghttp3_conn*, int64_t id, uint64_t error, void* self, void*) {
    if (Stream* stream = session_of(self).find(id)) stream->reset(error);
    return 0;
  };
  return on;
}

Session::Session(Http3Server& server, engine::Streams& quic)
    : server_(server),
      settings_(server.settings()),
      quic_(quic),
      allocator_(quic.meter().allocator<nghttp3_mem>()) {
  static const nghttp3_callbacks kCallbacks = callbacks();
  nghttp3_settings settings;
  nghttp3_settings_default(&settings);
  settings.max_field_section_size = settings_.max_field_section;
  settings.enable_connect_protocol = 1;
  // No stream ever waits for QPACK, so none buffers bytes out of our sight.
  settings.qpack_max_dtable_capacity = 4096;
  settings.qpack_blocked_streams = 0;
  settings.qpack_encoder_max_dtable_capacity = 0;

  nghttp3_conn* http = nullptr;
  if (!check(nghttp3_conn_server_new(&http, &kCallbacks, &settings, &allocator_, this))) return;
  http_.reset(http);
  nghttp3_conn_set_max_client_streams_bidi(http, quic.limits().max_streams);
  // This sizes the queue of QPACK stream cancellations, whose overflow ends the connection.
  nghttp3_conn_set_max_concurrent_streams(http, quic.limits().max_streams);
  open_control_streams();
}

Session::~Session() {
  streams_.clear();  // while the members that they settle with are alive
}

void Session::open_control_streams() {
  std::array<int64_t, 3> ids{};
  for (int64_t& id : ids) {
    id = quic_.open_unidirectional();
    // RFC 9114 §6.2: a client must allow three.
    if (id == engine::kNoStream) return quic_.close(NGHTTP3_H3_GENERAL_PROTOCOL_ERROR);
  }
  if (check(nghttp3_conn_bind_control_stream(http(), ids[0]))) {
    check(nghttp3_conn_bind_qpack_streams(http(), ids[1], ids[2]));
  }
}

Stream* Session::find(int64_t id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

void Session::on_stream_data(int64_t id, wire::Bytes data, bool fin) {
  if (!engine::is_bidirectional(id)) return read_unidirectional(id, data, fin);
  Stream& stream = streams_.try_emplace(id, *this, id).first->second;
  // A field section at a time, so that the count is of the one that nghttp3 has just read.
  while (!data.empty() && !quic_.error()) {
    const size_t size = stream.look_ahead(data, fin);
    read_request(stream, id, data.first(size));
    data = data.subspan(size);
  }
  if (fin && !quic_.error()) stream.on_end();
}

void Session::read_unidirectional(int64_t id, wire::Bytes data, bool fin) {
  const size_t index = id / 4;
  if (index >= gates_.size()) gates_.resize(index + 1);
  const auto admitted = gates_[index].admit(data);
  if (!admitted) return fail(NGHTTP3_ERR_H3_FRAME_ERROR);
  if (fin || !admitted->empty()) {
    check(nghttp3_conn_read_stream(http(), id, admitted->data(), admitted->size(), fin));
  }
  quic_.extend_windows(id, data.size());
}

// nghttp3 would end the connection over a body of the wrong length, which is one stream's fault
// (RFC 9114 §4.1.2). So it sees neither such a body, nor the end of any request.
void Session::read_request(Stream& stream, int64_t id, wire::Bytes data) {
  if (stream.is_malformed()) {
    stream.reset(NGHTTP3_H3_MESSAGE_ERROR);
    on_reading_stopped(id);
    return quic_.extend_windows(id, data.size());
  }
  const nghttp3_ssize framing = nghttp3_conn_read_stream(http(), id, data.data(), data.size(), 0);
  if (check(framing)) quic_.extend_windows(id, framing);
}

void Session::on_acknowledged(int64_t id, uint64_t count) {
  check(nghttp3_conn_add_ack_offset(http(), id, count));
}

void Session::on_stream_reset(int64_t id) {
  on_reading_stopped(id);
  if (Stream* stream = find(id)) {
    stream->on_client_reset();
  } else if (engine::is_bidirectional(id)) {
    // Our half must end too, or the stream would hold its place for good.
    quic_.reset(id, NGHTTP3_H3_REQUEST_INCOMPLETE);
  }
}

void Session::on_reading_stopped(int64_t id) {
  check(nghttp3_conn_shutdown_stream_read(http(), id));
}

void Session::on_stream_closed(int64_t id, uint64_t error) {
  const int result = nghttp3_conn_close_stream(http(), id, error);
  if (result != NGHTTP3_ERR_STREAM_NOT_FOUND) check(result);
  streams_.erase(id);
  if (engine::is_bidirectional(id)) quic_.allow_another_stream();
}

void Session::on_send_window(int64_t id) {
  check(nghttp3_conn_unblock_stream(http(), id));
}

void Session::on_stream_limit(uint64_t max_streams) {
  nghttp3_conn_set_max_client_streams_bidi(http(), max_streams);
}

void Session::on_handshake_complete() {
  handshake_complete_ = true;
  for (auto& [id, stream] : streams_) stream.on_handshake_complete();
}

void Session::next_chunk(engine::Chunk& chunk) {
  if (chunk.count > 0 && quic_.has_send_credit()) return;
  chunk.stream = engine::kNoStream;
  chunk.fin = false;
  chunk.count = 0;
  if (lone_fins_.empty() && quic_.has_send_credit()) {
    std::array<nghttp3_vec, engine::Chunk{}.parts.size()> parts;
    int fin = 0;
    const nghttp3_ssize count =
        nghttp3_conn_writev_stream(http(), &chunk.stream, &fin, parts.data(), parts.size());
    if (!check(count)) return;
    chunk.fin = fin != 0;
    for (const nghttp3_vec& part : std::span(parts).first(count)) {
      if (part.len > 0) chunk.parts[chunk.count++] = {part.base, part.len};
    }
    // nghttp3 1.8 forgets a FIN without data if an acknowledgment comes before it can be sent.
    if (chunk.fin && chunk.count == 0) {
      lone_fins_.push_back(chunk.stream);
      check(nghttp3_conn_add_write_offset(http(), chunk.stream, 0));
    }
  }
  if (!lone_fins_.empty()) {
    chunk.stream = lone_fins_.back();
    chunk.fin = true;
  }
}

void Session::chunk_written(engine::Chunk& chunk, size_t size) {
  if (chunk.count == 0) {
    std::erase(lone_fins_, chunk.stream);
    return;
  }
  check(nghttp3_conn_add_write_offset(http(), chunk.stream, size));
  size_t done = 0;
  for (; done < chunk.count && size >= chunk.parts[done].iov_len; ++done) {
    size -= chunk.parts[done].iov_len;
  }
  std::shift_left(chunk.parts.begin(), chunk.parts.begin() + chunk.count, done);
  chunk.count -= done;
  if (chunk.count == 0) return;
  iovec& first = chunk.parts[0];
  first = {static_cast<uint8_t*>(first.iov_base) + size, first.iov_len - size};
}

void Session::chunk_blocked(engine::Chunk& chunk) {
  chunk.count = 0;
  nghttp3_conn_block_stream(http(), chunk.stream);
}

// The reset waits for maintain().
void Session::chunk_refused(engine::Chunk& chunk) {
  chunk.count = 0;
  if (!engine::is_bidirectional(chunk.stream)) fail(NGHTTP3_ERR_H3_CLOSED_CRITICAL_STREAM);
  nghttp3_conn_shutdown_stream_write(http(), chunk.stream);
  std::erase(lone_fins_, chunk.stream);
  refused_.push_back(chunk.stream);
}

void Session::schedule(const Stream& stream) {
  if (!stream.scheduled.is_linked()) scheduled_.push_back(const_cast<Stream&>(stream));
}

void Session::maintain() {
  for (const int64_t id : std::exchange(refused_, {})) {
    if (Stream* stream = find(id)) stream->reset(NGHTTP3_H3_REQUEST_CANCELLED);
  }
  StreamList due;
  due.swap(scheduled_);
  while (!due.empty()) {
    Stream& stream = due.front();
    due.pop_front();
    stream.maintain();
  }
}

void Session::announce_shutdown() {
  check(nghttp3_conn_submit_shutdown_notice(http()));
}

void Session::refuse_new_streams() {
  check(nghttp3_conn_shutdown(http()));
}

void Session::describe_client(Request& request) const {
  const engine::Peer& peer = quic_.peer();
  request.client = quic_.peer_address();
  request.version = peer.version;
  request.server_name = peer.server_name;
  request.early_data = !handshake_complete_;

  const engine::ClientAuth auth = quic_.check_client_auth(request.authority);
  if (auth == engine::ClientAuth::checked) request.client_certificate = peer.certificate;
  if (auth == engine::ClientAuth::wrong_connection && request.refusal == 0) request.refusal = 421;
}

void Session::fail(int nghttp3_error) {
  if (nghttp3_error == NGHTTP3_ERR_NOMEM) return quic_.close_for_memory();
  quic_.close(nghttp3_err_infer_quic_app_error_code(nghttp3_error));
}

bool Session::check(int64_t nghttp3_result) {
  if (nghttp3_result < 0) fail(static_cast<int>(nghttp3_result));
  return nghttp3_result >= 0;
}

}  // namespace quicedge::http
