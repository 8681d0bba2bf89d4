#pragma once

#include "engine/quic/polled_client.h"
#include "http/h3/client_session.h"
#include "http/multiplexed_connection.h"

namespace quicedge::http::h3 {

// How much of a request's body may await the server's acknowledgement.
inline constexpr size_t kRequestBuffer = size_t{256} << 10;

// One HTTP/3 connection to a server. Many requests share it, but a WebTransport session has its
// own: the connection's flow control and stream limits are then that session's alone.
class ClientConnection final : public MultiplexedConnection {
 public:
  ClientConnection(MultiplexedPool& pool, Workspace& workspace, const ClientStream& first,
                   const ConnectionOptions& options, bool exclusive);
  ~ClientConnection() override;

 private:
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

  void resume(const ClientStream& /*stream*/) override { wake(*this); }
  void release(const ClientStream& stream, size_t count) override;
  bool uses(const crypto::TlsClientContext* tls) const override {
    return quic_.client().uses(*tls);
  }
  bool can_open_stream() const override;
  void start(ClientStream& stream) override;
  bool cancel(const ClientStream& stream) override;
  size_t open_streams() const override { return attempts_.size(); }

  engine::ClientSettings settings_for(const ClientStream& first, Workspace& workspace);
  void run() override;
  void serve_streams();
  void upload(Attempt& attempt);
  ClientFailure why_it_ended() const;
  void fail(const ClientFailure& failure);
  // Null before the handshake is complete, and once the connection has ended.
  ClientSession* session() const { return quic_.client().result() ? nullptr : session_; }
  wire::MutableBytes scratch() const;

  std::map<engine::StreamId, Attempt> attempts_;
  bool lingering_ = false;  // until the end of a WebTransport session has arrived
  ClientSession* session_ = nullptr;
  engine::PolledClient quic_;
};

class ClientPool final : public MultiplexedPool {
 public:
  using MultiplexedPool::MultiplexedPool;
  ~ClientPool() override { close_all(); }  // while they have their workspace

 private:
  bool needs_own_connection(const ClientStream& stream) const override;
  std::unique_ptr<MultiplexedConnection> open(const ClientStream& first,
                                              const ConnectionOptions& options,
                                              bool exclusive) override;

  std::unique_ptr<Workspace> workspace_;  // from the first connection on
};

}  // namespace quicedge::http::h3
