#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <list>

#include "http/h2/request_body.h"
#include "http/h2/session.h"

namespace quicedge::http::h2 {

class ClientConnection;
class ClientPool;

// How much of a response a server may send ahead of its reader.
inline constexpr uint32_t kResponseWindow = 256 << 10;

// One attempt at a request. Its connection fills it in, and then schedules `task`.
struct ClientStream {
  struct Head {
    unsigned status = 0;
    Fields fields;
  };

  const Fields& request;  // with its pseudo-headers
  RequestBody& body;
  base::Task& task;
  bool opens_websocket = false;

  ClientConnection* connection = nullptr;  // null once the stream has closed
  StreamId id = 0;                         // zero while it waits for the server's SETTINGS
  bool reused = false;                     // the connection was open before
  bool began = false;                      // the server may have processed some of the request
  bool reset_by_server = false;

  std::vector<Head> interim;
  Head head;
  bool has_head = false;
  base::ByteQueue data;
  Fields trailers;
  bool ended = false;
  std::optional<ClientFailure> failure;  // after whatever has arrived
};

// One HTTP/2 connection to a server, which many requests share. It does its I/O in a task of its
// own, so that the requests of one burst leave in one write.
class ClientConnection final : private base::Task, private Session {
 public:
  // An `exclusive` one takes no request but its first.
  ClientConnection(ClientPool& pool, const ConnectionOptions& options, bool exclusive);
  ~ClientConnection();

  bool has_room(const ConnectionOptions& options) const;
  void attach(ClientStream& stream, const ConnectionOptions& options);
  // Resets the stream if it is still open.
  void detach(ClientStream& stream);
  // More of the request's body is ready.
  void resume(const ClientStream& stream);
  // So many bytes of the response's body have been taken.
  void release(const ClientStream& stream, size_t count);

 private:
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
class ClientPool final : public ConnectionPool {
 public:
  ClientPool(ClientContext& context, const wire::ServerAddress& address, const std::string& host)
      : context_(context), address_(address), host_(host) {}

  // Puts the stream on the oldest connection that has room, or else on a new one.
  ClientExchange::Connection attach(ClientStream& stream, const ConnectionOptions& options);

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
