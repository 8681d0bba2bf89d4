#pragma once

#include <map>

#include "http/cancel_budget.h"
#include "http/h3/request_stream.h"
#include "http/h3/server.h"

namespace quicedge::http::h3 {

// A server's HTTP/3 connection.
class ServerSession final : public Session {
 public:
  ServerSession(Http3Server& server, Workspace& workspace, engine::ServerStreams& quic,
                std::shared_ptr<WebTransportCounters> counters);

  void on_stream_limit(uint64_t max_streams) override { max_streams_ = max_streams; }
  void on_handshake_complete() override;
  void maintain() override;
  base::Instant deadline() const override;

  // RFC 9114 §5.2.
  void announce_shutdown() override;
  void refuse_new_streams() override;
  bool is_drained() const override;

  // For its streams.
  engine::ServerStreams& quic() const {
    return static_cast<engine::ServerStreams&>(Session::quic());
  }
  Http3Server& server() const { return server_; }
  bool handshake_complete() const { return handshake_complete_; }
  void describe_client(Request& request) const;

 private:
  MessageStream* find(engine::StreamId id) override;
  MessageStream* find_or_accept(engine::StreamId id) override;
  void forget(engine::StreamId id) override;
  ControlReader::Fault on_priority_update(engine::StreamId id, Priority priority) override;
  void check_timeouts();
  void schedule_check();
  bool has_finished() const;

  Http3Server& server_;
  const uint64_t number_;
  CancelBudget cancels_;
  base::Instant next_check_ = base::kNever;
  base::Instant read_by_{};  // when the client has had time to read its last response
  uint64_t max_streams_;
  engine::StreamId next_id_ = 0;  // above that of every accepted request
  bool handshake_complete_ = false;
  bool refusing_ = false;
  // The latest PRIORITY_UPDATE that overtook its request.
  std::pair<engine::StreamId, Priority> early_update_{engine::kNoStream, {}};
  // A tree, since an empty hash table would keep half a kilobyte for each idle connection.
  using Allocator = base::CachedAllocator<std::pair<const engine::StreamId, RequestStream>>;
  std::map<engine::StreamId, RequestStream, std::less<>, Allocator> streams_{
      Allocator(workspace().streams)};
};

}  // namespace quicedge::http::h3
