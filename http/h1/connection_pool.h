#pragma once

#include "engine/tcp/stream.h"
#include "http/client.h"
#include "http/h1/response_parser.h"

namespace quicedge::http {

class Http1Pool;

// One HTTP/1.1 connection. While it is idle it is its own task, and notices if the server closes.
class Http1Connection final : private base::Task {
 public:
  Http1Connection(Http1Pool& pool, base::Task& user, const crypto::TlsClientContext* tls);

  engine::TcpStream stream;
  ResponseParser parser;
  bool reused = false;
  // It has carried credentials that sign in the connection, not the request (RFC 4559 §6). From
  // then on it serves only this client connection.
  std::optional<uint64_t> signed_in_for;

 private:
  friend Http1Pool;
  void run() override;

  Http1Pool& pool_;
  base::Timer expiry_;
};

// The idle keep-alive connections to one server.
class Http1Pool final : public ConnectionPool {
 public:
  Http1Pool(ClientContext& context, const wire::ServerAddress& address, const std::string& host)
      : context_(context), address_(address), host_(host) {}

  // An idle connection if `options` allow one, or else a new one. Its events schedule `user`.
  std::unique_ptr<Http1Connection> take(const ConnectionOptions& options, base::Task& user);
  // Returns a connection to the pool that it came from, or closes it if that is full.
  static void keep(std::unique_ptr<Http1Connection> connection, const ConnectionOptions& options);

 private:
  friend Http1Connection;
  using Connections = std::vector<std::unique_ptr<Http1Connection>>;  // the most recently used last

  std::unique_ptr<Http1Connection> take_idle(const ConnectionOptions& options);
  void close_idle(const Http1Connection& connection);

  ClientContext& context_;
  const wire::ServerAddress& address_;
  const std::string& host_;
  crypto::TlsSession session_;
  Connections idle_;
  Connections signed_in_;  // idle too
};

}  // namespace quicedge::http
