#pragma once

#include <openssl/base.h>

#include "engine/quic/tls_contexts.h"
#include "engine/server_handshake.h"
#include "negotiation/first_flight.h"

namespace quicedge::engine {

// What a QUIC handshake adds to the server's choices: ALPN and early data.
class ServerTls final : public ServerHandshake {
 public:
  // A context without a certificate. Throws std::bad_alloc.
  static bssl::UniquePtr<SSL_CTX> new_context(const Settings& settings);

  ServerTls(Context& context, const negotiation::FirstFlight& flight, Peer& peer);

  SSL_CTX* context(TlsContexts& contexts) const {
    return contexts.for_identity(settings_, identity_);
  }
  // This object must outlive the handshake.
  bool configure(SSL* tls);
  // Call once the server's flight is written.
  void count_early_data(const SSL* tls, Stats& stats) const;

 private:
  static ServerTls& of(const SSL* tls);
  static int select_alpn(SSL* tls, const uint8_t** out, uint8_t* out_size, const uint8_t* offered,
                         unsigned size, void* argument);
  bool choose_certificate(const SSL_CLIENT_HELLO& hello);
  void on_ticket_opened(SSL* tls) override;

  const ApplicationProtocol& protocol_;
  wire::Buffer expected_hello_;  // the listener's copy, kept until TLS has read its own
  bool early_data_offered_ = false;
  bool replayed_ = false;
};

}  // namespace quicedge::engine
