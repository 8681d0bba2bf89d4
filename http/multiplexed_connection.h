// What HTTP/2 and HTTP/3 connections to a server have in common: how requests are shared among
// them, and how long they live.
#pragma once

#include <list>

#include "http/multiplexed.h"

namespace quicedge::http {

// Streams on one connection, whatever its server allows.
inline constexpr size_t kMaxSharedStreams = 256;

class MultiplexedPool;

// It does its I/O in a task of its own, so that the requests of one burst leave together.
class MultiplexedConnection : protected base::Task {
 public:
  virtual ~MultiplexedConnection() = default;

  // Resets the stream if it is still open. It does not throw.
  void detach(ClientStream& stream);
  // More of the request's body is ready.
  virtual void resume(const ClientStream& stream) = 0;
  // So many bytes of the response's body have been taken.
  virtual void release(const ClientStream& stream, size_t count) = 0;

 protected:
  static constexpr ClientFailure kRefused{ClientFailure::Kind::closed, "it refused the request",
                                          /*stale_connection=*/true};

  // An `exclusive` one takes no request but its first.
  MultiplexedConnection(MultiplexedPool& pool, bool exclusive);

  virtual bool uses(const crypto::TlsClientContext* tls) const = 0;
  // These two are called only once the server's SETTINGS have arrived.
  virtual bool can_open_stream() const = 0;
  virtual void start(ClientStream& stream) = 0;
  // Forgets a stream that has started. Returns whether the server sees that as a reset.
  virtual bool cancel(const ClientStream& stream) = 0;
  virtual size_t open_streams() const = 0;
  // An idle connection is about to get a request that cannot be sent twice.
  virtual void check_if_open() {}

  void on_settings(size_t max_streams);
  // The caller takes the stream off its own list.
  void end(ClientStream& stream, std::optional<ClientFailure> failure);
  // The same, when the whole connection has failed.
  void lose(ClientStream& stream, ClientFailure failure);
  // Keeps an idle connection for later requests, or closes it.
  void rest();
  void close_after(base::Duration time);
  // These two destroy it.
  void close();
  void close_for(const ClientFailure& failure);

  bool has_settings() const { return has_settings_; }
  bool is_idle() const { return open_streams() == 0 && waiting_.empty(); }
  void wake(base::Task& task) const;

  MultiplexedPool& pool_;

 private:
  friend MultiplexedPool;

  bool is_retired() const;
  bool has_room(const ConnectionOptions& options) const;
  void attach(ClientStream& stream, const ConnectionOptions& options);

  std::list<std::unique_ptr<MultiplexedConnection>>::iterator place_;  // in the pool
  std::vector<ClientStream*> waiting_;                                 // for the server's SETTINGS
  base::Timer expiry_;
  size_t max_idle_ = 0;
  base::Duration idle_timeout_{};
  unsigned resets_ = 0;
  const bool exclusive_;
  bool has_settings_ = false;
};

// One thread's connections to one server.
class MultiplexedPool : public ConnectionPool {
 public:
  MultiplexedPool(ClientContext& shared, const wire::ServerAddress& server, const std::string& name)
      : context(shared), address(server), host(name) {}

  // Puts the stream on the oldest connection that has room, or else on a new one.
  ClientExchange::Connection attach(ClientStream& stream, const ConnectionOptions& options);
  size_t max_streams() const { return max_streams_; }

  ClientContext& context;
  const wire::ServerAddress& address;
  const std::string& host;
  crypto::TlsSession tls_session;

 protected:
  virtual bool needs_own_connection(const ClientStream& stream) const;
  virtual std::unique_ptr<MultiplexedConnection> open(const ClientStream& first,
                                                      const ConnectionOptions& options,
                                                      bool exclusive) = 0;
  void close_all() { connections_.clear(); }

 private:
  friend MultiplexedConnection;

  // As the server last said. RFC 9113 §6.5.2 and RFC 9114 §6.1 advise at least this.
  size_t max_streams_ = 100;
  std::list<std::unique_ptr<MultiplexedConnection>> connections_;  // the exclusive ones last
};

}  // namespace quicedge::http
