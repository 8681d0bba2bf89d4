// What the clients of HTTP/2 and HTTP/3 have in common: an exchange is a stream on a connection
// that many share, and that does its I/O in a task of its own.
#pragma once

#include "http/request_body.h"

namespace quicedge::http {

class MultiplexedConnection;

// How much of a response a server may send ahead of its reader.
inline constexpr uint32_t kResponseWindow = 256 << 10;
// Streams on one connection, whatever its server allows.
inline constexpr size_t kMaxSharedStreams = 256;
// A server closes the whole connection for too many resets, or for headers above its own limit.
// One client must not be able to do that to the others' requests.
inline constexpr unsigned kMaxResets = 200;
inline constexpr size_t kMaxSharedHeadSize = size_t{8} << 10;

inline constexpr ClientFailure kRefused{ClientFailure::Kind::closed, "it refused the request",
                                        /*stale_connection=*/true};

// One attempt at a request. Its connection fills it in, and then schedules `task`.
struct ClientStream {
  static constexpr size_t kMaxInterimResponses = 16;
  struct Head {
    unsigned status = 0;
    Fields fields;
  };

  const Fields& request;  // with its pseudo-headers
  RequestBody& body;
  base::Task& task;
  bool is_tunnel = false;  // an extended CONNECT
  h3::WebTransportSession* webtransport = nullptr;

  MultiplexedConnection* connection = nullptr;  // null once the stream has closed
  std::optional<int64_t> id;                    // none while it waits for the server's SETTINGS
  bool reused = false;                          // the connection was open before
  bool began = false;                           // the server may have processed some of the request
  bool reset_by_server = false;
  bool progressed = false;  // in a way that its body does not show

  std::vector<Head> interim;
  Head head;
  bool has_head = false;
  base::ByteQueue data;
  Fields trailers;
  bool ended = false;
  std::optional<ClientFailure> failure;  // after whatever has arrived
};

class MultiplexedConnection {
 public:
  // Resets the stream if it is still open. It does not throw.
  virtual void detach(ClientStream& stream) = 0;
  // More of the request's body is ready.
  virtual void resume(const ClientStream& stream) = 0;
  // So many bytes of the response's body have been taken.
  virtual void release(const ClientStream& stream, size_t count) = 0;

 protected:
  ~MultiplexedConnection() = default;
};

class MultiplexedPool : public ConnectionPool {
 public:
  // Puts the stream on the oldest connection that has room, or else on a new one.
  virtual ClientExchange::Connection attach(ClientStream& stream,
                                            const ConnectionOptions& options) = 0;
};

// For a MultiplexedPool. `buffered` is how much of a request's body its connection may hold.
std::unique_ptr<ClientExchange> make_multiplexed_exchange(const RequestHead& head,
                                                          std::string_view scheme, size_t buffered);

}  // namespace quicedge::http
