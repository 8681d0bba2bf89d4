#pragma once

#include <openssl/base.h>

#include "engine/context.h"
#include "engine/peer.h"
#include "negotiation/client_hello.h"

namespace quicedge::engine {

// The server's choices in one TLS handshake that are the same over QUIC and TCP: the certificate,
// the rule for client certificates, and tickets.
class ServerHandshake {
 public:
  // Call when the client's certificate is known: on early data, and at the end of the handshake.
  void learn_certificate(const SSL* tls);
  // Why the handshake failed with this alert.
  HandshakeFailure explain_alert(uint8_t alert, bool from_client) const;

 protected:
  using Finder = ServerHandshake& (*)(const SSL*);

  ServerHandshake(Context& context, Peer& peer);
  ~ServerHandshake() = default;

  // Sets up tickets, ECH, compression and the key log. `find` leads from a connection to its
  // handshake.
  static void configure(SSL_CTX* context, const Settings& settings, Finder find);
  static std::optional<wire::Bytes> find_extension(const SSL_CLIENT_HELLO& hello, uint16_t type);

  // Once the peer has its name.
  void find_identity();
  // `installed` is the certificate that the connection's context has already, if any.
  bool install_certificate(const SSL_CLIENT_HELLO& hello, const crypto::Certificate* installed);
  virtual void on_ticket_opened(SSL* /*tls*/) {}

  const std::shared_ptr<const Settings> settings_;
  const base::TimerQueue& clock_;
  Peer& peer_;
  const crypto::Identity* identity_ = nullptr;
  const crypto::Certificate* chosen_ = nullptr;
  wire::Version original_{};  // the QUIC version that the client began with

 private:
  static ServerHandshake& of(const SSL* tls);
  template <crypto::ChainCompression kAlgorithm>
  static void offer_compression(SSL_CTX* context);
  negotiation::Ech count_ech(const SSL_CLIENT_HELLO& hello);
  std::optional<HandshakeFailure> certificate_fault() const;
  bool asks_for_certificate() const { return identity_ != nullptr && identity_->client_trust; }
  bool open_ticket(SSL* tls, wire::Bytes ticket, uint8_t* out);
  wire::Buffer ticket_binding(wire::Version version) const;

  crypto::TicketKeys& ticket_keys_;
  wire::Tracer& tracer_;
  Stats& stats_;
};

}  // namespace quicedge::engine
