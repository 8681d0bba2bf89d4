#pragma once

#include <list>

#include "engine/context.h"
#include "engine/tcp/connection.h"

namespace quicedge::engine {

// One worker's TCP clients. All workers take connections from the same listening sockets.
class TcpServer {
 public:
  // The arguments outlive it.
  TcpServer(Context& context, base::Poller& poller, TcpProtocols& protocols);
  // Closes the connections that are still open.
  ~TcpServer();

  // `socket` is listening on that endpoint. Throws std::bad_alloc.
  void listen(const wire::Endpoint& endpoint, base::Descriptor socket);
  // Takes no more connections, and ends the others as their requests end.
  void drain();
  void announce_connections() const;
  void report(base::MetricSink& sink) const;

 private:
  friend TcpConnection;

  class Port final : private base::Task {
   public:
    Port(TcpServer& server, const wire::Endpoint& endpoint, base::Descriptor socket);
    ~Port();

   private:
    void run() override;
    void follow_settings();

    TcpServer& server_;
    base::Descriptor socket_;
    base::Readiness readiness_{.task = this};
    base::Timer pause_;
    std::shared_ptr<const TcpPortSettings> settings_;
    std::weak_ptr<const Settings> source_;  // of those
  };

  void accept(base::Descriptor socket, const std::shared_ptr<const TcpPortSettings>& port,
              const wire::Endpoint& client);
  bool admits(const TcpPortSettings& port, const wire::IpAddress& client);
  bool take_handshake_turn();
  SSL_CTX* tls_context();
  void count(int connections);

  Context& context_;
  base::Poller& poller_;
  TcpProtocols& protocols_;
  std::list<Port> ports_;
  TcpConnection::List opening_, established_;  // the oldest first
  std::shared_ptr<SSL_CTX> tls_;
  std::weak_ptr<const Settings> tls_source_;
  base::Instant turn_;
  size_t handshakes_this_turn_ = 0;
  base::Counter connections_, handshakes_, failed_accepts_;
  std::array<char, size_t{64} << 10> read_buffer_;  // nothing stays in it beyond a call
};

}  // namespace quicedge::engine
