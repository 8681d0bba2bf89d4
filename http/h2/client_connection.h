#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <list>

#include "http/h2/session.h"
#include "http/multiplexed.h"

namespace quicedge::http::h2 {

class ClientPool;

// One HTTP/2 connection to a server, which many requests share. It does its I/O in a task of its
// own, so that the requests of one burst leave in one write.
class ClientConnection final : private MultiplexedConnection, private base::Task, private Session {
 public:
  // An `exclusive` one takes no request but its first.
  ClientConnection(ClientPool& pool, const ConnectionOptions& options, bool exclusive);
  ~ClientConnection();

  bool has_room(const ConnectionOptions& options) const;
  void attach(ClientStream& stream, const ConnectionOptions& options);

 private:
  void detach(ClientStream& stream) override;
  void resume(const ClientStream& stream) override;
  void release(const ClientStream& stream, size_t count) override;

  void run() override;
  bool read();
  bool write();
  void start(ClientStream& stream);
  void start_waiting();
  void end(ClientStream& stream, std::optional<ClientFailure> failure);
  void fail(ClientFailure::Kind kind, const char* detail);
  void rest();
  void close();
  bool is_idle() const { return streams_.empty() && waiting_.empty(); }
  void wake(base::Task& task) const;
  ClientStream* find(StreamId id) const;

  bool on_header(StreamId id, const Field& field) override;
  void on_frame(const nghttp2_frame& frame) override;
  void on_stream_data(StreamId id, std::string_view data) override;
  void on_frame_sent(const nghttp2_frame& frame) override;
  void on_stream_closed(StreamId id, uint32_t error) override;
  BodyPart read_body(StreamId id, std::span<char> out) override;

  ClientPool& pool_;
  engine::TcpStream socket_;
  base::ByteQueue output_;
  boost::unordered_flat_map<StreamId, ClientStream*> streams_;
  std::vector<ClientStream*> waiting_;  // for the server's SETTINGS
  base::Timer expiry_;
  size_t max_idle_ = 0;
  base::Duration idle_timeout_{};
  unsigned resets_ = 0;
  const bool exclusive_;
  bool has_input_ = false;
  bool has_settings_ = false;
  bool retired_ = false;  // it takes no more requests
};

// One thread's connections to one server.
class ClientPool final : public MultiplexedPool {
 public:
  ClientPool(ClientContext& context, const wire::ServerAddress& address, const std::string& host)
      : context_(context), address_(address), host_(host) {}

  ClientExchange::Connection attach(ClientStream& stream,
                                    const ConnectionOptions& options) override;

 private:
  friend ClientConnection;

  ClientContext& context_;
  const wire::ServerAddress& address_;
  const std::string& host_;
  crypto::TlsSession session_;
  size_t max_streams_ = 100;  // as the server last said; RFC 9113 §6.5.2 advises at least this
  std::list<ClientConnection> connections_;
};

}  // namespace quicedge::http::h2
