#pragma once

#include <openssl/base.h>

#include "engine/context.h"
#include "engine/quic/tls_contexts.h"
#include "negotiation/first_flight.h"

namespace quicedge::engine {

// The server's choices in one TLS handshake: certificate, ALPN, tickets, early data.
class ServerTls {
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
  // Call when the client's certificate is known: on early data, and at the end of the handshake.
  void learn_certificate(const SSL* tls);

  // What is wrong with the certificate that was sent, if it is something that we can see.
  std::optional<HandshakeFailure> certificate_fault() const;
  bool asks_for_certificate() const { return identity_ != nullptr && identity_->client_trust; }

 private:
  static ServerTls& of(const SSL* tls);
  static int select_alpn(SSL* tls, const uint8_t** out, uint8_t* out_size, const uint8_t* offered,
                         unsigned size, void* argument);
  bool choose_certificate(const SSL_CLIENT_HELLO& hello);
  bool open_ticket(SSL* tls, wire::Bytes ticket, uint8_t* out);
  wire::Buffer ticket_binding(wire::Version version) const;

  std::shared_ptr<const Settings> settings_;
  const base::TimerQueue& clock_;
  const ApplicationProtocol& protocol_;
  crypto::TicketKeys& ticket_keys_;
  wire::Tracer& tracer_;
  Peer& peer_;
  const crypto::Identity* identity_;
  const crypto::Certificate* chosen_ = nullptr;
  wire::Version original_;
  wire::Buffer expected_hello_;  // the listener's copy, kept until TLS has read its own
  bool early_data_offered_ = false;
  bool replayed_ = false;
};

}  // namespace quicedge::engine
