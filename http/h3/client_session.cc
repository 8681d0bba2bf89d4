#include "http/h3/client_session.h"

namespace quicedge::http::h3 {

ResponseStream* ClientSession::send_request(const Fields& head,
                                            ResponseStream::Listener& listener) {
  const engine::StreamId id = closing_ ? engine::kNoStream : quic().open_bidirectional();
  if (id == engine::kNoStream) return nullptr;
  return &streams_.try_emplace(streams_.end(), id, *this, id, head, listener)->second;
}

MessageStream* ClientSession::find(engine::StreamId id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

void ClientSession::forget(engine::StreamId id) {
  streams_.erase(id);
  if (!is_ours(id)) quic().allow_another_stream();
}

// RFC 9114 §5.2.
void ClientSession::on_goaway(engine::StreamId first_refused) {
  closing_ = true;
  for (auto at = streams_.lower_bound(first_refused); at != streams_.end(); ++at) {
    at->second.on_refused();
  }
}

}  // namespace quicedge::http::h3
