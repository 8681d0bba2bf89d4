#pragma once

#include <openssl/ssl.h>

#include "engine/server_handshake.h"

namespace quicedge::engine {

// What a handshake over TCP adds to the server's choices: TLS 1.2, ALPN, and ACME's challenge.
class TcpServerTls final : public ServerHandshake {
 public:
  // Sees the ClientHello's protocols once the peer has its name. If it returns true, the handshake
  // stops there, with nothing sent.
  using Intercept = std::function<bool(std::vector<std::string_view> alpn)>;

  struct Alert {
    uint8_t number;
    bool from_client;
  };

  // Throws std::bad_alloc.
  static bssl::UniquePtr<SSL_CTX> new_context(const Settings& settings);

  // It must outlive the handshake of `tls`. Throws std::bad_alloc.
  TcpServerTls(Context& context, Peer& peer, SSL* tls, Intercept intercept);
  // When that has succeeded. Returns the protocol, which may be empty.
  std::string_view complete(SSL* tls);
  // The one that has ended it.
  const std::optional<Alert>& alert() const { return alert_; }

 private:
  static TcpServerTls& of(const SSL* tls) {
    return *static_cast<TcpServerTls*>(SSL_get_app_data(tls));
  }
  ssl_select_cert_result_t on_client_hello(const SSL_CLIENT_HELLO& hello);

  Intercept intercept_;
  bool is_unknown_name_ = false;
  std::string_view protocol_;  // static text
  std::optional<Alert> alert_;
};

}  // namespace quicedge::engine
