#include "http/h3/session.h"

#include "wire/writer.h"

namespace quicedge::http::h3 {

using engine::StreamId;

Session::Session(Role role, const Settings& settings, Workspace& workspace, engine::Streams& quic,
                 std::shared_ptr<WebTransportCounters> counters)
    : role_(role), settings_(settings), workspace_(workspace), quic_(quic) {
  if (counters) webtransport_ = std::make_unique<WebTransport>(*this, std::move(counters));
  if (control_.id() == engine::kNoStream) {
    quic_.close(kGeneralProtocolError);  // RFC 9114 §6.2: the peer must allow it
  } else {
    send_settings();
  }
}

void Session::send_settings() {
  std::array<uint8_t, 48> space;
  wire::Writer settings(space);
  const auto add = [&](Setting setting, uint64_t value) {
    settings.varint(static_cast<uint64_t>(setting));
    settings.varint(value);
  };
  add(Setting::max_field_section_size, settings_.max_field_section);
  if (role_ == Role::server) add(Setting::enable_connect_protocol, 1);
  if (webtransport_) {
    add(Setting::h3_datagram, 1);
    add(Setting::webtransport_draft02, 1);
    // These two count sessions. With more than one, each would need flow control of its own.
    add(Setting::webtransport_draft07, 1);
    add(Setting::webtransport_draft13, 1);
  }
  control_.write(std::array{static_cast<uint8_t>(StreamType::control)});
  control_.write_frame(FrameType::settings, settings.written());
}

void Session::send_goaway(uint64_t id) {
  std::array<uint8_t, 8> space;
  wire::Writer payload(space);
  payload.varint(id);
  control_.write_frame(FrameType::goaway, payload.written());
}

SendStream* Session::find_sending(StreamId id) {
  return id == control_.id() ? &control_ : find(id);
}

void Session::close_if(ControlReader::Fault fault) {
  if (fault) quic_.close(*fault);
}

void Session::on_stream_data(StreamId id, wire::Bytes data, bool fin) {
  if (!webtransport_ || find(id) != nullptr || peer_control_.knows(id)) [[likely]] {
    read_http(id, data, fin);
  } else if (WebTransportStream* stream = webtransport_->find(id)) {
    stream->receive(data, fin);
  } else if (const auto start = webtransport_->accept(id, data, fin)) {
    read_http(id, *start, fin);
  }
}

void Session::read_http(StreamId id, wire::Bytes data, bool fin) {
  if (!engine::is_bidirectional(id)) {
    close_if(peer_control_.read(id, data));
    if (fin) close_if(peer_control_.on_end(id));
    quic_.extend_windows(id, data.size());
  } else if (MessageStream* stream = find_or_accept(id)) {
    stream->receive(data, fin);
  } else {
    quic_.close(kStreamCreationError);  // RFC 9114 §6.1: a server opens no such stream
  }
}

void Session::on_acknowledged(StreamId id, uint64_t count) {
  if (SendStream* stream = find_sending(id)) return stream->on_acknowledged(count);
  if (WebTransportStream* stream = find_webtransport(id)) stream->on_acknowledged(count);
}

void Session::on_stream_reset(StreamId id, uint64_t error) {
  if (WebTransportStream* forwarded = find_webtransport(id)) {
    forwarded->on_peer_reset(error);
  } else if (!engine::is_bidirectional(id)) {
    close_if(peer_control_.on_end(id));
  } else if (MessageStream* stream = find(id)) {
    stream->on_peer_reset(error);
  } else {
    // Our half must end too, or the stream would count against the limit for ever.
    quic_.reset(id, kRequestIncomplete);
  }
}

void Session::on_stream_closed(StreamId id) {
  if (id == control_.id()) return quic_.close(kClosedCriticalStream);
  const bool is_http = find_webtransport(id) == nullptr;
  if (webtransport_) webtransport_->on_stream_closed(id);
  if (!is_http) return;
  if (engine::is_bidirectional(id)) {
    forget(id);
  } else if (webtransport_) {
    // It may have been one of WebTransport's, and reset before it could say so.
    peer_control_.forget(id);
    quic_.allow_another_unidirectional();
  }
}

void Session::on_send_window(StreamId id) {
  if (SendStream* stream = find_sending(id)) return stream->on_send_window();
  if (SendStream* stream = find_webtransport(id)) stream->on_send_window();
}

void Session::on_stream_credit() {
  if (webtransport_) webtransport_->on_stream_credit();
}

void Session::on_datagram(wire::Bytes data) {
  if (webtransport_) webtransport_->on_datagram(data);
}

void Session::next_chunk(engine::Chunk& chunk) {
  send_queue_.next_chunk(chunk);
  if (webtransport_) webtransport_->next_chunk(chunk);
}

void Session::chunk_written(const engine::Chunk& chunk, size_t size) {
  if (!chunk.is_datagram) send_queue_.chunk_written(size);
  if (webtransport_) webtransport_->chunk_written(chunk);
}

// Any reset waits for maintain().
void Session::chunk_refused(const engine::Chunk& chunk) {
  if (chunk.stream == control_.id()) return quic_.close(kClosedCriticalStream);
  if (WebTransportStream* stream = find_webtransport(chunk.stream))
    return stream->on_peer_stopped_reading(quic_.stop_sending_code(chunk.stream));
  find(chunk.stream)->stop_sending();
  refused_.push_back(chunk.stream);
}

void Session::schedule(const MessageStream& stream) {
  if (!stream.scheduled.is_linked()) scheduled_.push_back(const_cast<MessageStream&>(stream));
}

void Session::maintain() {
  for (const StreamId id : std::exchange(refused_, {})) {
    if (MessageStream* stream = find(id)) stream->on_peer_stopped_reading();
  }
  if (webtransport_) webtransport_->maintain();
  if (scheduled_.empty()) return;
  StreamList due;
  due.swap(scheduled_);
  while (!due.empty()) {
    MessageStream& stream = due.front();
    due.pop_front();
    stream.maintain();
  }
}

}  // namespace quicedge::http::h3
