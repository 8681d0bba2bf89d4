#pragma once

#include <boost/unordered/unordered_flat_map.hpp>

#include "http/h2/session.h"
#include "http/multiplexed_connection.h"

namespace quicedge::http::h2 {

// One HTTP/2 connection to a server.
class ClientConnection final : public MultiplexedConnection, private Session {
 public:
  ClientConnection(MultiplexedPool& pool, const ConnectionOptions& options, bool exclusive);
  ~ClientConnection() override;

 private:
  void resume(const ClientStream& stream) override;
  void release(const ClientStream& stream, size_t count) override;
  bool uses(const crypto::TlsClientContext* tls) const override { return socket_.uses(tls); }
  bool can_open_stream() const override;
  void start(ClientStream& stream) override;
  bool cancel(const ClientStream& stream) override;
  size_t open_streams() const override { return streams_.size(); }
  void check_if_open() override { socket_.expect_input(); }

  void run() override;
  bool read();
  bool write();
  void fail(ClientFailure::Kind kind, const char* detail);
  ClientStream* find(StreamId id) const;

  bool on_header(StreamId id, const Field& field) override;
  void on_frame(const nghttp2_frame& frame) override;
  void on_stream_data(StreamId id, std::string_view data) override;
  void on_frame_sent(const nghttp2_frame& frame) override;
  void on_stream_closed(StreamId id, uint32_t error) override;
  BodyPart read_body(StreamId id, std::span<char> out) override;

  engine::TcpStream socket_;
  base::ByteQueue output_;
  boost::unordered_flat_map<StreamId, ClientStream*> streams_;
  bool has_input_ = false;
};

class ClientPool final : public MultiplexedPool {
 public:
  using MultiplexedPool::MultiplexedPool;

 private:
  std::unique_ptr<MultiplexedConnection> open(const ClientStream& /*first*/,
                                              const ConnectionOptions& options,
                                              bool exclusive) override {
    return std::make_unique<ClientConnection>(*this, options, exclusive);
  }
};

}  // namespace quicedge::http::h2
