#pragma once

#include <map>

#include "http/cancel_budget.h"
#include "http/h2/session.h"
#include "http/tcp_request.h"

namespace quicedge::http::h2 {

class ServerSession;

// A server's side of one stream: it gives the request to the handler, and holds the response until
// the session sends it.
class ServerStream final : public Downstream {
 public:
  ServerStream(ServerSession& session, StreamId id);

  void send_interim(unsigned status, const Fields& fields) override;
  void send_head(unsigned status, const Fields& fields) override;
  void send_body(wire::Bytes data) override;
  void finish(const Fields& trailers) override;
  void abort() override;
  size_t send_room() const override { return request_.offer_room(room()); }
  bool waits_its_turn() const override;
  void release(size_t count) override;

 private:
  friend ServerSession;

  bool add_header(const Field& field);
  void submit();
  Session::BodyPart read(std::span<char> out);
  size_t room() const;
  void note_news();

  ServerSession& session_;
  const StreamId id_;
  Request head_{.http_version = Version::http2};  // until it starts
  Fields request_trailers_;
  size_t section_size_ = 0, section_count_ = 0;  // of the headers or trailers so far
  unsigned status_ = 0;
  Fields fields_, trailers_;
  base::ByteQueue body_;
  base::Instant moved_;  // when it began, or the client last took some of its response
  bool started_ = false, request_ended_ = false;
  bool has_news_ = false, submitted_ = false, finished_ = false, delivered_ = false,
       aborted_ = false;
  TcpRequest request_;  // last, since its exchange uses the rest
};

// A server's HTTP/2 connection.
class ServerSession final : public engine::TcpApplication, private Session {
 public:
  ServerSession(Server& server, engine::TcpChannel& channel, base::BlockCache& blocks);
  ~ServerSession() override;

  bool wants_input() const override;
  void on_data(std::string_view data) override;
  void on_end_of_input() override { channel_.finish(engine::Ending::peer); }
  void maintain() override;
  base::Instant deadline() const override;
  void shut_down(engine::Ending cause) override;
  engine::Holdings holdings() override;

 private:
  friend ServerStream;

  ServerStream* find(StreamId id);
  void check_timeouts();
  void terminate(uint32_t error, engine::Ending cause);
  void refuse_new_streams();
  void release(StreamId id, size_t count);

  void on_frame_begin() override { ++frames_; }
  void on_headers_begin(StreamId id) override;
  bool on_header(StreamId id, const Field& field) override;
  void on_frame(const nghttp2_frame& frame) override;
  void on_stream_data(StreamId id, std::string_view data) override;
  void on_frame_sent(const nghttp2_frame& frame) override;
  void on_stream_closed(StreamId id, uint32_t error) override;
  BodyPart read_body(StreamId id, std::span<char> out) override;

  Server& server_;
  engine::TcpChannel& channel_;
  const Settings settings_;
  const uint64_t number_;
  CancelBudget cancels_;
  base::Instant idle_since_, next_check_ = base::kNever, refuse_at_ = base::kNever;
  base::Instant sent_data_at_;
  uint64_t frames_ = 0, progress_ = 0;  // since they were last counted
  size_t send_bytes_ = 0;               // in the streams' buffers
  std::optional<engine::Ending> cause_;
  std::vector<StreamId> news_;
  using Allocator = base::CachedAllocator<std::pair<const StreamId, ServerStream>>;
  std::map<StreamId, ServerStream, std::less<>, Allocator> streams_;
};

}  // namespace quicedge::http::h2
