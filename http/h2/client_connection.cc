#include "http/h2/client_connection.h"

#include "base/out_of_memory.h"
#include "http/fields.h"

namespace quicedge::http::h2 {
namespace {

using Io = engine::TcpStream::Status;
using Kind = ClientFailure::Kind;

// After this many, other work gets its turn.
constexpr int kCallsPerTurn = 4;
constexpr size_t kMaxHeadSize = size_t{64} << 10;
constexpr size_t kUsualHeadSize = 400;
// Requests would otherwise keep going to a host that has vanished, for as long as TCP tries.
constexpr base::Duration kMaxSilence = std::chrono::seconds(30);

constexpr std::array<nghttp2_settings_entry, 2> kSettings = {
    {{NGHTTP2_SETTINGS_ENABLE_PUSH, 0}, {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, kMaxHeadSize}}};

}  // namespace

ClientConnection::ClientConnection(MultiplexedPool& pool, const ConnectionOptions& options,
                                   bool exclusive)
    : MultiplexedConnection(pool, exclusive),
      Session(Role::client, pool.context.blocks, kResponseWindow, kSettings),
      socket_(pool.context.poller, *this, pool.address, pool.host, options.tls, pool.tls_session) {
  socket_.limit_silence(kMaxSilence);
  // The streams' windows bound the memory, so a stalled one need not hold up the others.
  nghttp2_session_set_local_window_size(get(), NGHTTP2_FLAG_NONE, 0, NGHTTP2_MAX_WINDOW_SIZE);
}

ClientConnection::~ClientConnection() {
  if (!socket_.established() || !output_.empty() || ran_out_of_memory()) return;
  // RFC 9113 §6.8.
  nghttp2_session_terminate_session(get(), NGHTTP2_NO_ERROR);
  base::had_memory_for([this] { produce(output_); });
  if (!output_.empty()) socket_.write(output_.view());
}

bool ClientConnection::can_open_stream() const {
  return streams_.size() < pool_.max_streams() && nghttp2_session_check_request_allowed(get());
}

void ClientConnection::start(ClientStream& stream) {
  if (stream.is_tunnel &&
      nghttp2_session_get_remote_settings(get(), NGHTTP2_SETTINGS_ENABLE_CONNECT_PROTOCOL) == 0) {
    return end(stream,
               {{Kind::not_upgraded, "it offers no WebSockets over HTTP/2"}});  // RFC 8441 §3
  }
  streams_.reserve(streams_.size() + 1);
  stream.id = send_request(stream.request, !(stream.body.has_ended() && stream.body.is_empty()));
  streams_[*stream.id] = &stream;
}

bool ClientConnection::cancel(const ClientStream& stream) {
  streams_.erase(*stream.id);
  reset(*stream.id, NGHTTP2_CANCEL);
  return true;
}

void ClientConnection::resume(const ClientStream& stream) {
  if (!stream.id) return;
  Session::resume(*stream.id);
  wake(*this);
}

void ClientConnection::release(const ClientStream& stream, size_t count) {
  Session::release(*stream.id, count);
  if (nghttp2_session_want_write(get())) pool_.context.poller.schedule(*this);
}

ClientStream* ClientConnection::find(StreamId id) const {
  const auto found = streams_.find(id);
  return found != streams_.end() ? found->second : nullptr;
}

void ClientConnection::run() try {
  const Io status = pool_.context.establish(socket_);
  if (status == Io::failed) return fail(ClientFailure::kind_of(socket_.error()), socket_.detail());
  if (status == Io::ok && !(read() && write())) return;
  if (is_over()) return fail(Kind::closed, "the connection ended");
  if (is_idle()) rest();
} catch (const std::bad_alloc&) {
  fail(Kind::no_resources, "there is no memory");
}

// These two return false if the connection has failed, and is gone.
bool ClientConnection::read() {
  const std::span<char> buffer = pool_.context.read_buffer;
  for (int reads = 0; reads < kCallsPerTurn; ++reads) {
    const auto [status, count] = socket_.read(buffer);
    if (status == Io::blocked) return true;
    if (status != Io::ok) {
      fail(ClientFailure::kind_of(socket_.error()), socket_.detail());
      return false;
    }
    has_input_ = true;
    if (!receive({buffer.data(), count})) {
      fail(Kind::bad_response, "the response is not valid HTTP/2");
      return false;
    }
  }
  pool_.context.poller.schedule(*this);
  return true;
}

bool ClientConnection::write() {
  for (int writes = 0; writes < kCallsPerTurn; ++writes) {
    produce(output_);
    if (output_.empty()) return true;
    const auto [status, count] = socket_.write(output_.view());
    if (status == Io::blocked) return true;
    if (status != Io::ok) {
      // A server that has stopped reading may have sent responses, or GOAWAY, first.
      if (read()) fail(ClientFailure::kind_of(socket_.error()), socket_.detail());
      return false;
    }
    output_.pop(count);
  }
  pool_.context.poller.schedule(*this);
  return true;
}

void ClientConnection::fail(Kind kind, const char* detail) {
  if (has_input_ && !has_settings() && kind != Kind::no_resources) {
    kind = Kind::bad_response;
    detail = "it does not speak HTTP/2";
  }
  for (const auto& [id, stream] : streams_) lose(*stream, {kind, detail});
  streams_.clear();
  close_for({kind, detail});
}

bool ClientConnection::on_header(StreamId id, const Field& field) {
  ClientStream* stream = find(id);
  if (stream == nullptr) return true;
  if (field.name == ":status") {
    stream->head.status = parse_number(field.value).value_or(0);
    stream->head.fields.reserve(kUsualHeadSize);
    return stream->head.status >= 100;
  }
  Fields& fields = stream->has_head ? stream->trailers : stream->head.fields;
  if (!is_hop_by_hop(field.name)) fields.add(field.name, field.value);
  return fields.bytes() <= kMaxHeadSize;
}

void ClientConnection::on_frame(const nghttp2_frame& frame) {
  if (frame.hd.type == NGHTTP2_SETTINGS) {
    return on_settings(
        nghttp2_session_get_remote_settings(get(), NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS));
  }
  ClientStream* stream = find(frame.hd.stream_id);
  if (stream == nullptr) return;
  if (frame.hd.type == NGHTTP2_RST_STREAM) stream->reset_by_server = true;
  if (frame.hd.type == NGHTTP2_HEADERS && !stream->has_head) {
    stream->has_head = stream->head.status >= 200;
    if (!stream->has_head && stream->interim.size() < ClientStream::kMaxInterimResponses)
      stream->interim.push_back(stream->head);
    if (!stream->has_head) stream->head.fields.clear();
  }
  stream->ended |= ends_stream(frame);
  wake(stream->task);
}

void ClientConnection::on_stream_data(StreamId id, std::string_view data) {
  nghttp2_session_consume_connection(get(), data.size());
  if (ClientStream* stream = find(id)) {
    stream->data.push(data);
    wake(stream->task);
  }
}

void ClientConnection::on_frame_sent(const nghttp2_frame& frame) {
  ClientStream* stream = find(frame.hd.stream_id);
  if (stream == nullptr) return;
  stream->began = true;
  if (frame.hd.type == NGHTTP2_DATA) pool_.context.poller.schedule(stream->task);
}

void ClientConnection::on_stream_closed(StreamId id, uint32_t error) {
  ClientStream* stream = find(id);
  if (stream == nullptr) return;
  streams_.erase(id);
  if (stream->ended) return end(*stream, std::nullopt);
  // nghttp2 also gives this code to the streams above a GOAWAY frame's last (RFC 9113 §8.7).
  if (error == NGHTTP2_REFUSED_STREAM && stream->head.status == 0) {
    stream->began = false;
    return end(*stream, kRefused);
  }
  end(*stream, stream->reset_by_server
                   ? ClientFailure{Kind::reset, "it reset the stream"}
                   : ClientFailure{Kind::bad_response, "the response is not valid HTTP/2"});
}

Session::BodyPart ClientConnection::read_body(StreamId id, std::span<char> out) {
  const ClientStream* stream = find(id);
  if (stream == nullptr) return {};
  const size_t size = stream->body.read(out);
  return {size, stream->body.is_sent(), &stream->body.trailers()};
}

}  // namespace quicedge::http::h2
