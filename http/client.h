// The interface between whoever sends a request and the codec of one HTTP version. The sender
// decides which server to try, when to give up and whether to retry. The codec owns the framing and
// the connections, and may put many exchanges on one of them.
#pragma once

#include <span>

#include "base/block_cache.h"
#include "base/metrics.h"
#include "base/poller.h"
#include "engine/tcp/stream.h"
#include "http/exchange.h"
#include "wire/server_address.h"

namespace quicedge::http {

// A request's start line and headers, in no particular HTTP version. All of it is valid syntax.
struct RequestHead {
  std::string_view method;
  std::string_view authority;
  std::string_view target;
  std::span<const Field> fields;  // in any case, without Host and the framing headers
  std::optional<uint64_t> content_length;
  bool ended = false;  // no body or trailers follow
  bool announces_trailers = false;
  bool accepts_trailers = false;  // in the response; gRPC servers insist on it
  bool expects_continue = false;  // the body may wait for an interim response
  bool opens_websocket = false;   // as in RFC 8441: any 2xx response means that it is open
  // The client's session, which a 2xx response joins to the server's. Only for HTTP/3.
  h3::WebTransportSession* webtransport = nullptr;
};

// What the client connections of one thread share.
struct ClientContext {
  explicit ClientContext(base::TimerQueue& queue) : timers(queue), poller(queue) {}

  base::Instant now() const { return timers.now().steady; }
  // TcpStream::establish(), counting the handshake.
  engine::TcpStream::Status establish(engine::TcpStream& stream);

  base::TimerQueue& timers;
  base::Poller poller;
  base::BlockCache blocks;
  base::Counter full_handshakes, resumed_handshakes;  // of TLS
  std::array<char, size_t{64} << 10> read_buffer;     // nothing stays in it beyond a call
};

// One thread's connections to one server. It outlives the attempts that use it.
class ConnectionPool {
 public:
  virtual ~ConnectionPool() = default;
};

struct ConnectionOptions {
  enum class Reuse : uint8_t {
    freely,
    checked,  // ask the kernel first whether it is still open: the request cannot be repeated
    never,
  };

  const crypto::TlsClientContext* tls = nullptr;
  Reuse reuse = Reuse::never;
  size_t max_idle = 0;  // connections that the pool keeps afterwards
  base::Duration idle_timeout{};
  uint64_t client = 0;  // Request::connection
};

struct ClientFailure {
  enum class Kind : uint8_t {
    no_resources,  // ours: descriptors, local ports or memory
    connect_failed,
    tls_failed,
    closed,
    bad_response,
    not_upgraded,
    reset,  // the server gave up this request alone
  };
  static Kind kind_of(engine::TcpStream::Error error);

  Kind kind{};
  const char* detail = "";  // static text
  // The server had closed an idle connection, as it may at any time (RFC 9112 §9.5), or took no
  // more requests on this one (RFC 9113 §8.7).
  bool stale_connection = false;
};

// Takes a response. Its methods are called only from ClientExchange::advance(), and must not call
// or destroy the exchange.
class ResponseReceiver {
 public:
  // How many more bytes of body it can take. If none, its owner calls advance() when that changes.
  virtual size_t response_room() const = 0;
  // Space into which up to `size` bytes of body may be read, to save a copy; or none.
  virtual wire::MutableBytes response_space(size_t /*size*/) { return {}; }
  // Some bytes were written or read.
  virtual void on_progress() = 0;
  // So many bytes of the request's body are no longer buffered.
  virtual void on_body_sent(size_t count) = 0;

  // Hop-by-hop headers have been removed. The receiver may change the rest.
  virtual void on_interim(unsigned status, Fields& fields) = 0;
  virtual void on_head(unsigned status, Fields& fields) = 0;
  virtual void on_response_body(std::string_view data) = 0;
  virtual void on_response_end(Fields& trailers) = 0;

 protected:
  ~ResponseReceiver() = default;
};

// One request and its response, through any number of attempts.
class ClientExchange {
 public:
  enum class Status : uint8_t { pending, complete, failed };
  enum class Connection : uint8_t { opened, reused };

  virtual ~ClientExchange() = default;

  // These buffer the rest of the request. They return false if it contradicts its Content-Length,
  // and then no server has received a complete request.
  virtual bool add_body(std::string_view data) = 0;
  virtual bool end_request(std::span<const Field> trailers) = 0;

  // False while the codec needs more of the request before it can send any.
  virtual bool can_begin() const = 0;
  // Begins an attempt, on a pool of the same codec. `task` is scheduled whenever advance() has
  // work.
  virtual Connection begin(ConnectionPool& pool, const ConnectionOptions& options,
                           base::Task& task) = 0;
  // Does the attempt's I/O without blocking. Any status but `pending` ends the attempt.
  virtual Status advance(ResponseReceiver& receiver) = 0;
  // After `failed`.
  virtual ClientFailure failure() const = 0;
  // Ends the attempt, and makes ready to send the request from its start.
  virtual void rewind() = 0;
  // Ends the attempt and frees the request. Returns the body bytes not yet reported as sent.
  virtual size_t discard() = 0;

  virtual bool is_connecting() const = 0;
  // Whether the server may have received any of the request.
  virtual bool request_began() const = 0;
  virtual bool request_is_sent() const = 0;
  // Whether all that could be sent has been, and the request has not ended.
  virtual bool awaits_body() const = 0;
  // Whether the request's start is still buffered, as rewind() requires.
  virtual bool can_rewind() const = 0;
  virtual engine::SocketCapacity socket_capacity() = 0;
};

// One HTTP version's client side.
class ClientCodec {
 public:
  // `host` is the name that the server's certificate must have. All arguments outlive the pool.
  virtual std::unique_ptr<ConnectionPool> make_pool(ClientContext& context,
                                                    const wire::ServerAddress& address,
                                                    const std::string& host) const = 0;
  // Copies what it needs of `head`.
  virtual std::unique_ptr<ClientExchange> make_exchange(ClientContext& context,
                                                        const RequestHead& head) const = 0;

 protected:
  ~ClientCodec() = default;
};

}  // namespace quicedge::http
