#pragma once

#include <list>

#include "engine/quic/polled_client.h"
#include "http/h3/client_session.h"
#include "http/multiplexed.h"

namespace quicedge::http::h3 {

class ClientPool;

// How much of a request's body may await the server's acknowledgement.
inline constexpr size_t kRequestBuffer = size_t{256} << 10;

// One HTTP/3 connection to a server. Many requests share it, but a WebTransport session has its
// own: the connection's flow control and stream limits are then that session's alone.
class ClientConnection final : private MultiplexedConnection, private base::Task {
 public:
  ClientConnection(ClientPool& pool, const ClientStream& first, const ConnectionOptions& options);
  ~ClientConnection();

  static bool needs_its_own(const ClientStream& stream);
  bool is_exclusive() const { return exclusive_; }
  bool has_room(const ConnectionOptions& options) const;
  void attach(ClientStream& stream, const ConnectionOptions& options);

 private:
  friend ClientPool;

  // Joins a ClientStream to its ResponseStream.
  struct Attempt final : ResponseStream::Listener {
    Attempt(ClientConnection& owner, ClientStream& attached)
        : connection(owner), stream(attached) {}
    void on_head(unsigned status, Fields& fields) override;
    void on_body(wire::Bytes data) override;
    void on_end(const Fields& trailers) override;
    void on_closed(Outcome outcome) override;

    ClientConnection& connection;
    ClientStream& stream;
    ResponseStream* response = nullptr;  // null once the connection has ended
    bool is_uploading = true;
  };

  void detach(ClientStream& stream) override;
  void resume(const ClientStream& /*stream*/) override { wake(*this); }
  void release(const ClientStream& stream, size_t count) override;

  engine::ClientSettings settings_for(const ClientStream& first);
  void run() override;
  void start_waiting();
  void start(ClientStream& stream);
  void upload(Attempt& attempt);
  void end(ClientStream& stream, std::optional<ClientFailure> failure);
  ClientFailure why_it_ended() const;
  void fail(ClientFailure failure);
  void rest();
  void close();
  bool is_idle() const { return attempts_.empty() && waiting_.empty(); }
  // Null before the handshake is complete, and once the connection has ended.
  ClientSession* session() const { return quic_.client().result() ? nullptr : session_; }
  void wake(base::Task& task) const;
  wire::MutableBytes scratch() const;

  ClientPool& pool_;
  std::list<ClientConnection>::iterator place_;  // in the pool
  std::map<engine::StreamId, Attempt> attempts_;
  std::vector<ClientStream*> waiting_;  // for the server's SETTINGS
  base::Timer expiry_;
  size_t max_idle_ = 0;
  base::Duration idle_timeout_{};
  unsigned resets_ = 0;
  const bool exclusive_;
  bool has_settings_ = false;
  bool lingering_ = false;  // until the end of a WebTransport session has arrived
  ClientSession* session_ = nullptr;
  engine::PolledClient quic_;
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
  size_t max_streams_ = 100;  // as the server last said; RFC 9114 §6.1 advises at least this
  std::unique_ptr<Workspace> workspace_;  // from the first connection on
  std::list<ClientConnection> connections_;
};

}  // namespace quicedge::http::h3
