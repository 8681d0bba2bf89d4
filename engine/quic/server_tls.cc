#include "engine/quic/server_tls.h"

#include <utility>

#include "engine/quic/server_transport.h"
#include "wire/host_name.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::engine {
namespace {

// The settings that a client remembers for 0-RTT (RFC 9000 §7.4.1). BoringSSL refuses early data if
// any of them has changed since the ticket was issued.
std::array<uint8_t, 32> early_data_context(const TransportSettings& settings,
                                           const ApplicationProtocol& protocol) {
  std::array<uint8_t, 32> context;
  wire::Writer out(context);
  for (uint64_t limit : {settings.max_streams, settings.stream_window, settings.connection_window,
                         protocol.early_data_settings()}) {
    out.u64(limit);
  }
  return context;
}

}  // namespace

bssl::UniquePtr<SSL_CTX> ServerTls::new_context(const Settings& settings) {
  auto context = Transport::new_tls_context();
  ServerHandshake::configure(context.get(), settings,
                             [](const SSL* tls) -> ServerHandshake& { return of(tls); });
  SSL_CTX_set_alpn_select_cb(context.get(), select_alpn, nullptr);
  SSL_CTX_set_select_certificate_cb(context.get(), [](const SSL_CLIENT_HELLO* hello) {
    return of(hello->ssl).choose_certificate(*hello) ? ssl_select_cert_success
                                                     : ssl_select_cert_error;
  });
  return context;
}

// Not through ex_data of our own: with any, SSL_free() allocates, and leaks if it cannot.
ServerTls& ServerTls::of(const SSL* tls) {
  return static_cast<ServerTransport&>(Transport::of(tls)).choices();
}

int ServerTls::select_alpn(SSL* tls, const uint8_t** out, uint8_t* out_size, const uint8_t* offered,
                           unsigned size, void* /*argument*/) {
  for (wire::Reader list({offered, size}); !list.empty();) {
    const wire::Bytes protocol = list.prefixed8();
    if (wire::as_text(protocol) != of(tls).protocol_.alpn) continue;
    *out = protocol.data();
    *out_size = static_cast<uint8_t>(protocol.size());
    return SSL_TLSEXT_ERR_OK;
  }
  return SSL_TLSEXT_ERR_ALERT_FATAL;
}

ServerTls::ServerTls(Context& context, const negotiation::FirstFlight& flight, Peer& peer)
    : ServerHandshake(context, peer),
      protocol_(context.protocol),
      expected_hello_(wire::to_buffer(flight.hello_message().subspan(SSL3_HM_HEADER_LENGTH))) {
  peer.server_name = wire::canonical_host(flight.hello.server_name.value_or(""));
  peer.version = *flight.negotiated;
  peer.local = flight.path.local.address;
  original_ = flight.original->version;
  find_identity();
}

bool ServerTls::configure(SSL* tls) {
  SSL_set_early_data_enabled(tls, settings_->tls.early_data && settings_->replay_filter);
  const auto limits = early_data_context(settings_->transport, protocol_);
  return SSL_set_quic_early_data_context(tls, limits.data(), limits.size());
}

bool ServerTls::choose_certificate(const SSL_CLIENT_HELLO& hello) {
  // ngtcp2 drops a packet with a duplicate number, and the listener does not. TLS must authenticate
  // the same bytes from which the listener read the name and the transport parameters.
  if (!wire::equal(std::exchange(expected_hello_, {}),
                   {hello.client_hello, hello.client_hello_len})) {
    return false;
  }
  early_data_offered_ = find_extension(hello, TLSEXT_TYPE_early_data).has_value();
  return install_certificate(hello, TlsContexts::preinstalled(identity_));
}

void ServerTls::on_ticket_opened(SSL* tls) {
  // After decryption, so that ClientHellos without a valid ticket cannot fill the filter.
  if (early_data_offered_ && settings_->tls.early_data && settings_->replay_filter) {
    std::array<uint8_t, SSL3_RANDOM_SIZE> random;
    SSL_get_client_random(tls, random.data(), random.size());
    crypto::ReplayFilter& filter = *settings_->replay_filter;
    const bool trusted = filter.trusts_clock(clock_.now());
    replayed_ = trusted && !filter.first_use(random, clock_.now().steady);
    if (replayed_ || !trusted) SSL_set_early_data_enabled(tls, 0);
  }
}

void ServerTls::count_early_data(const SSL* tls, Stats& stats) const {
  if (SSL_early_data_accepted(tls)) {
    stats.early_data_accepted.add();
  } else if (early_data_offered_) {
    base::Counter& outcome = replayed_ ? stats.early_data_replayed : stats.early_data_refused;
    outcome.add();
  }
}

}  // namespace quicedge::engine
