#include "http/h3/server_session.h"

namespace quicedge::http::h3 {

using engine::StreamId;

// quic-go acknowledges a response before its application has read it, and a close discards it.
constexpr base::Duration kReadingTime = std::chrono::seconds(1);

ServerSession::ServerSession(Http3Server& server, Workspace& workspace, engine::ServerStreams& quic,
                             std::shared_ptr<WebTransportCounters> counters)
    : Session(Role::server, server.settings(), workspace, quic, std::move(counters)),
      server_(server),
      number_(server.next_connection_number()),
      // A browser cancels all its requests whenever the user leaves a page.
      cancels_(server.settings().cancel_rate, 4 * quic.limits().max_streams),
      max_streams_(quic.limits().max_streams) {}

MessageStream* ServerSession::find(StreamId id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

MessageStream* ServerSession::find_or_accept(StreamId id) {
  const size_t before = streams_.size();
  RequestStream& stream = streams_.try_emplace(streams_.end(), id, *this, id)->second;
  if (streams_.size() == before) return &stream;
  ++quic().usage().requests;
  schedule_check();
  if (refusing_ && id >= next_id_) {
    stream.reset(kRequestRejected);
  } else {
    next_id_ = std::max(next_id_, id + 4);
  }
  if (id == early_update_.first) stream.update_priority(early_update_.second);
  return &stream;
}

void ServerSession::forget(StreamId id) {
  bool cancelled = false;
  if (const auto found = streams_.find(id); found != streams_.end()) {
    cancelled = found->second.end_exchange();
    streams_.erase(found);
    if (!cancelled) read_by_ = quic().now() + kReadingTime;
  }
  if (cancelled && cancels_.withholds(quic().now())) {
    server_.delayed_streams.add();
  } else {
    quic().allow_another_stream();
  }
}

void ServerSession::maintain() {
  const base::Instant now = quic().now();
  while (cancels_.releases(now)) {
    quic().allow_another_stream();
    quic().wake();
  }
  if (next_check_ <= now) check_timeouts();
  if (webtransport() != nullptr && webtransport()->has_waiting_streams()) schedule_check();
  Session::maintain();
}

// One timer looks at all the streams, so that a request that ends in time costs none.
void ServerSession::schedule_check() {
  if (next_check_ != base::kNever) return;
  next_check_ = quic().now() + std::min(settings().header_timeout, settings().send_timeout) / 4;
}

void ServerSession::check_timeouts() {
  next_check_ = base::kNever;
  if (webtransport() != nullptr) webtransport()->expire_waiting_streams();
  if (streams_.empty()) {
    // The client gives no credit for the GOAWAY frame.
    if (refusing_ && !has_finished()) quic().close(kNoError, engine::Ending::stalled);
    return;
  }
  schedule_check();
  const bool progress = send_queue().take_progress();
  for (auto& [id, stream] : streams_) {
    switch (stream.check_timeouts(quic().now(), progress)) {
      case RequestStream::Wait::nothing: break;
      case RequestStream::Wait::headers:
        server_.header_timeouts.add();
        stream.reset(kRequestIncomplete);
        break;
      case RequestStream::Wait::reading:
        server_.send_timeouts.add();
        stream.reset(kRequestCancelled);
        break;
      // Nothing short of this frees a stream whose client ignores STOP_SENDING.
      case RequestStream::Wait::closing:
        return quic().close(kExcessiveLoad, engine::Ending::stalled);
    }
  }
}

ControlReader::Fault ServerSession::on_priority_update(StreamId id, Priority priority) {
  if (static_cast<uint64_t>(id / 4) >= max_streams_) return kIdError;  // RFC 9218 §7.2
  if (const auto found = streams_.find(id); found != streams_.end()) {
    found->second.update_priority(priority);
  } else {
    early_update_ = {id, priority};
  }
  return std::nullopt;
}

void ServerSession::on_handshake_complete() {
  handshake_complete_ = true;
  for (auto& [id, stream] : streams_) stream.on_handshake_complete();
}

void ServerSession::announce_shutdown() {
  send_goaway((uint64_t{1} << 62) - 4);
}

void ServerSession::refuse_new_streams() {
  refusing_ = true;
  send_goaway(next_id_);
  schedule_check();
}

bool ServerSession::has_finished() const {
  return refusing_ && streams_.empty() && has_sent_control_frames();
}

bool ServerSession::is_drained() const {
  return has_finished() && read_by_ <= quic().now();
}

base::Instant ServerSession::deadline() const {
  return std::min({next_check_, cancels_.deadline(), has_finished() ? read_by_ : base::kNever});
}

void ServerSession::describe_client(Request& request) const {
  request.connection = number_;
  request.early_data = !handshake_complete_;
  server_.describe_client(request, quic().peer(), quic().check_client_auth(request.authority),
                          [this] { return quic().admits_request(); });
}

}  // namespace quicedge::http::h3
