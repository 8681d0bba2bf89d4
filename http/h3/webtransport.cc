#include "http/h3/webtransport.h"

#include "http/h3/session.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::http::h3 {
namespace {

using engine::StreamId;
using Drop = WebTransportCounters::Drop;

// A datagram that waits is soon worth less than the next one.
constexpr size_t kMaxQueuedBytes = size_t{128} << 10;
constexpr size_t kDatagramOverhead = 80;  // of one in the queue
constexpr size_t kMaxEarlyDatagrams = 16;
constexpr size_t kMaxEarlySize = 1500;
// An estimate for a backend's connection, with its socket and its queue of datagrams.
constexpr size_t kBackendBytes = size_t{256} << 10;

}  // namespace

void WebTransportCounters::report(base::MetricSink& sink) const {
  sink.counter("webtransport_sessions_total", "WebTransport sessions that a backend accepted.", {},
               sessions.value());
  sink.gauge("webtransport_sessions", "WebTransport sessions that are open.", {},
             open_sessions.value());
  constexpr std::string_view kStreams = "WebTransport streams from either side, by result.";
  sink.counter("webtransport_streams_total", kStreams, {{"result", "forwarded"}}, streams.value());
  sink.counter("webtransport_streams_total", kStreams, {{"result", "no_session"}},
               rejected_streams.value());
  constexpr std::string_view kDatagrams = "WebTransport datagrams from either side, by result.";
  constexpr std::array<std::string_view, 3> kDrops = {"no_session", "too_large", "queue_full"};
  sink.counter("webtransport_datagrams_total", kDatagrams, {{"result", "forwarded"}},
               datagrams.value());
  for (size_t i = 0; i < kDrops.size(); ++i) {
    sink.counter("webtransport_datagrams_total", kDatagrams, {{"result", kDrops[i]}},
                 drops[i].value());
  }
}

WebTransportSession::WebTransportSession(WebTransport& connection, StreamId id)
    : connection_(connection), id_(id) {
  connection_.sessions_[id] = this;
  connection_.next_session_ = std::max(connection_.next_session_, id + 4);
  connection_.quic().usage().sends_datagrams = true;
}

void WebTransportSession::join(WebTransportSession& backend) {
  if (closed_ || backend.closed_) return;
  peer_ = &backend;
  backend.peer_ = this;
  connection_.counters_->sessions.add();
  connection_.counters_->open_sessions.add();
  for (WebTransportSession* end : {this, &backend}) {
    end->connection_.forward_waiting();
    for (const auto& payload : std::exchange(end->early_datagrams_, {}))
      end->forward_datagram(payload);
  }
}

void WebTransportSession::close() {
  if (std::exchange(closed_, true)) return;
  charge(0);
  connection_.counters_->drops[static_cast<size_t>(Drop::no_session)].add(early_datagrams_.size());
  connection_.sessions_.erase(id_);
  connection_.abandon_streams(id_);
  if (peer_ == nullptr) return;
  connection_.counters_->open_sessions.subtract();
  peer_->peer_ = nullptr;
  std::exchange(peer_, nullptr)->close();
}

// A backend's first datagrams may overtake its response.
void WebTransportSession::forward_datagram(wire::Bytes payload) {
  if (peer_ != nullptr) {
    peer_->connection_.send_datagram(peer_->id_, payload);
  } else if (connection_.session_.role() == Role::client &&
             early_datagrams_.size() < kMaxEarlyDatagrams && payload.size() <= kMaxEarlySize) {
    early_datagrams_.push_back(wire::to_buffer(payload));
  } else {
    connection_.counters_->count(Drop::no_session);
  }
}

void WebTransportSession::charge(size_t bytes) {
  if (bytes == charged_) return;
  connection_.quic().usage().request_bytes += bytes - std::exchange(charged_, bytes);
  connection_.quic().wake();
}

WebTransport::WebTransport(Session& session, std::shared_ptr<WebTransportCounters> counters)
    : session_(session), counters_(std::move(counters)) {}

engine::Streams& WebTransport::quic() const {
  return session_.quic();
}

WebTransportStream* WebTransport::find(StreamId id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

WebTransportSession* WebTransport::find_session(StreamId id) const {
  const auto found = sessions_.find(id);
  return found != sessions_.end() ? found->second : nullptr;
}

std::optional<wire::Bytes> WebTransport::accept(StreamId id, wire::Bytes data, bool fin) {
  if (auto earlier = starts_.extract(id)) {
    start_ = std::move(earlier.mapped());
    start_.insert(start_.end(), data.begin(), data.end());
    data = start_;
  }
  wire::Reader header(data);
  const uint64_t signal = header.varint();
  if (header.ok() && signal != webtransport_signal(engine::is_bidirectional(id))) return data;
  const auto session = static_cast<StreamId>(header.varint());
  if (!header.ok()) {
    if (fin) return data;
    starts_[id] = wire::to_buffer(data);
  } else if (session % 4 != 0) {
    quic().close(kIdError);
  } else {
    WebTransportStream& stream = streams_.try_emplace(id, *this, id, session).first->second;
    quic().extend_windows(id, data.size() - header.rest().size());
    waiting_.push_back(stream);
    stream.receive(header.rest(), fin);
    forward(stream);
  }
  return std::nullopt;
}

// A stream that cannot be forwarded yet stays in waiting_.
void WebTransport::forward(WebTransportStream& stream) {
  const WebTransportSession* session = find_session(stream.session());
  if (session == nullptr && (stream.session() < next_session_ || session_.role() == Role::client)) {
    counters_->rejected_streams.add();
    return stream.abandon(kSessionGone);
  }
  if (session == nullptr || session->peer_ == nullptr) return;
  const WebTransportSession& peer = *session->peer_;
  if (auto* twin = peer.connection_.open(engine::is_bidirectional(stream.id()), peer.id_)) {
    counters_->streams.add();
    stream.join(*twin);
  }
}

void WebTransport::forward_waiting() {
  for (auto at = waiting_.begin(); at != waiting_.end();) forward(*at++);
}

WebTransportStream* WebTransport::open(bool bidirectional, StreamId session) {
  const StreamId id = bidirectional ? quic().open_bidirectional() : quic().open_unidirectional();
  if (id == engine::kNoStream) return nullptr;
  return &streams_.try_emplace(id, *this, id, session).first->second;
}

void WebTransport::expire_waiting_streams() {
  for (auto at = waiting_.begin(); at != waiting_.end();) {
    WebTransportStream& stream = *at++;
    if (find_session(stream.session()) != nullptr || !std::exchange(stream.is_overdue, true))
      continue;
    counters_->rejected_streams.add();
    stream.abandon(kBufferedStreamRejected);
  }
}

void WebTransport::abandon_streams(StreamId session) {
  for (auto at = streams_.begin(); at != streams_.end();) {
    WebTransportStream& stream = (at++)->second;
    if (stream.session() == session) stream.abandon(kSessionGone);
  }
}

// The peer may open another stream only now, when neither connection holds anything of this one.
void WebTransport::erase(const WebTransportStream& stream) {
  const StreamId id = stream.id();
  streams_.erase(id);
  if (session_.is_ours(id)) return;
  if (engine::is_bidirectional(id)) {
    quic().allow_another_stream();
  } else {
    quic().allow_another_unidirectional();
  }
  quic().wake();
}

void WebTransport::on_stream_closed(StreamId id) {
  starts_.erase(id);
  if (WebTransportStream* stream = find(id)) stream->on_closed(quic().stop_sending_code(id));
}

void WebTransport::on_stream_credit() {
  for (const auto& [id, session] : sessions_) {
    if (session->peer_ != nullptr) session->peer_->connection_.forward_waiting();
  }
}

void WebTransport::maintain() {
  while (!stopping_.empty()) stopping_.front().send_stop();
  if (session_.role() == Role::server) return;
  for (const auto& [id, session] : sessions_) {
    if (session->peer_ != nullptr) session->peer_->charge(kBackendBytes + waiting_bytes_);
  }
}

// RFC 9297 §2.1.
void WebTransport::on_datagram(wire::Bytes datagram) {
  wire::Reader reader(datagram);
  const uint64_t quarter_id = reader.varint();
  if (!reader.ok() || quarter_id >= uint64_t{1} << 60) return quic().close(kDatagramError);
  WebTransportSession* session = find_session(static_cast<StreamId>(4 * quarter_id));
  if (session == nullptr) return counters_->count(Drop::no_session);
  quic().usage().progress += datagram.size();
  session->forward_datagram(reader.rest());
}

void WebTransport::send_datagram(StreamId session, wire::Bytes payload) {
  const size_t size = wire::varint_size(session / 4) + payload.size();
  const auto& settings = session_.peer_settings();
  if (!settings || !settings->datagrams || size > quic().max_datagram_size())
    return counters_->count(Drop::too_large);
  if (datagram_bytes_ + size > kMaxQueuedBytes) return counters_->count(Drop::queue_full);
  wire::Writer out(datagrams_.emplace_back(size));
  out.varint(session / 4);
  out.bytes(payload);
  datagram_bytes_ += size + kDatagramOverhead;
  quic().usage().send_bytes += size + kDatagramOverhead;
  quic().wake();
}

void WebTransport::pop_datagram() {
  datagram_bytes_ -= datagrams_.front().size() + kDatagramOverhead;
  quic().usage().send_bytes -= datagrams_.front().size() + kDatagramOverhead;
  datagrams_.pop_front();
}

// Datagrams and streams take turns, so that neither can starve the other.
void WebTransport::next_chunk(engine::Chunk& chunk) {
  // The path's MTU may have fallen.
  while (!datagrams_.empty() && datagrams_.front().size() > quic().max_datagram_size()) {
    counters_->count(Drop::too_large);
    pop_datagram();
  }
  chunk.is_datagram =
      !datagrams_.empty() && (is_datagrams_turn_ || chunk.stream == engine::kNoStream);
  if (!chunk.is_datagram) return;
  chunk.count = 1;
  chunk.parts[0] = {datagrams_.front().data(), datagrams_.front().size()};
}

void WebTransport::chunk_written(const engine::Chunk& chunk) {
  is_datagrams_turn_ = !chunk.is_datagram;
  if (!chunk.is_datagram) return;
  counters_->datagrams.add();
  quic().usage().progress += datagrams_.front().size();
  pop_datagram();
}

}  // namespace quicedge::http::h3
