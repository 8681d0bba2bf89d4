#include "http/h3/server_session.h"

namespace quicedge::http::h3 {

using engine::StreamId;

ServerSession::ServerSession(Http3Server& server, Workspace& workspace, engine::ServerStreams& quic)
    : Session(Role::server, server.settings(), workspace, quic),
      server_(server),
      max_streams_(quic.limits().max_streams) {}

MessageStream* ServerSession::find(StreamId id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

MessageStream* ServerSession::find_or_accept(StreamId id) {
  const size_t before = streams_.size();
  RequestStream& stream = streams_.try_emplace(streams_.end(), id, *this, id)->second;
  if (streams_.size() == before) return &stream;
  if (refusing_ && id >= next_id_) {
    stream.reset(kRequestRejected);
  } else {
    next_id_ = std::max(next_id_, id + 4);
  }
  if (id == early_update_.first) stream.update_priority(early_update_.second);
  return &stream;
}

void ServerSession::forget(StreamId id) {
  streams_.erase(id);
  quic().allow_another_stream();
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
}

bool ServerSession::is_drained() const {
  return refusing_ && streams_.empty() && has_sent_control_frames();
}

void ServerSession::describe_client(Request& request) const {
  const engine::Peer& peer = quic().peer();
  request.client = quic().peer_address();
  request.version = peer.version;
  request.server_name = peer.server_name;
  request.early_data = !handshake_complete_;

  const engine::ClientAuth auth = quic().check_client_auth(request.authority);
  if (auth == engine::ClientAuth::checked) request.client_certificate = peer.certificate;
  if (auth == engine::ClientAuth::wrong_connection && request.refusal == 0) request.refusal = 421;
}

}  // namespace quicedge::http::h3
