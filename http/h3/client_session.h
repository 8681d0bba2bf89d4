#pragma once

#include <map>

#include "http/h3/response_stream.h"

namespace quicedge::http::h3 {

// A client's HTTP/3 connection. It allows no server push.
class ClientSession final : public Session {
 public:
  ClientSession(const Settings& settings, Workspace& workspace, engine::Streams& quic,
                std::shared_ptr<WebTransportCounters> counters = nullptr)
      : Session(Role::client, settings, workspace, quic, std::move(counters)) {}

  // Null if the server allows no more requests: for now, or after its GOAWAY for good.
  ResponseStream* send_request(const Fields& head, ResponseStream::Listener& listener);
  uint64_t requests_left() const { return closing_ ? 0 : quic().bidirectional_streams_left(); }
  bool is_closing() const { return closing_; }

  void on_stream_limit(uint64_t /*max_streams*/) override {}
  void on_handshake_complete() override {}
  void announce_shutdown() override { send_goaway(0); }
  void refuse_new_streams() override { closing_ = true; }
  bool is_drained() const override { return closing_ && streams_.empty(); }

 private:
  MessageStream* find(engine::StreamId id) override;
  MessageStream* find_or_accept(engine::StreamId id) override { return find(id); }
  void forget(engine::StreamId id) override;
  void on_goaway(engine::StreamId first_refused) override;

  bool closing_ = false;
  std::map<engine::StreamId, ResponseStream> streams_;
};

}  // namespace quicedge::http::h3
