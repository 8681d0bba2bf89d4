#include "engine/quic/server_tls.h"

#include <utility>

#include <fmt/format.h>
#include "base/out_of_memory.h"
#include "crypto/ticket.h"
#include "engine/quic/server_transport.h"
#include "wire/host_name.h"
#include "wire/reader.h"

namespace quicedge::engine {
namespace {

std::optional<wire::Bytes> find_extension(const SSL_CLIENT_HELLO& hello, uint16_t type) {
  const uint8_t* data = nullptr;
  size_t size = 0;
  if (!SSL_early_callback_ctx_extension_get(&hello, type, &data, &size)) return std::nullopt;
  return wire::Bytes(data, size);
}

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
  static constexpr SSL_TICKET_AEAD_METHOD kTickets = {
      .max_overhead = [](SSL*) { return crypto::kTicketOverhead; },
      .seal =
          [](SSL* tls, uint8_t* out, size_t* size, size_t, const uint8_t* in, size_t in_size) {
            const ServerTls& self = of(tls);
            *size = in_size + crypto::kTicketOverhead;
            return int{base::had_memory_for([&] {
              self.ticket_keys_.seal(self.settings_->secrets,
                                     self.ticket_binding(self.peer_.version), {in, in_size},
                                     self.clock_.now().wall, out);
            })};
          },
      .open =
          [](SSL* tls, uint8_t* out, size_t* size, size_t, const uint8_t* in, size_t in_size) {
            if (!of(tls).open_ticket(tls, {in, in_size}, out)) return ssl_ticket_aead_ignore_ticket;
            *size = in_size - crypto::kTicketOverhead;
            return ssl_ticket_aead_success;
          },
  };

  auto context = Transport::new_tls_context();
  SSL_CTX_set_session_cache_mode(context.get(), SSL_SESS_CACHE_OFF);
  if (!settings.tls.tickets) SSL_CTX_set_options(context.get(), SSL_OP_NO_TICKET);
  SSL_CTX_set_ticket_aead_method(context.get(), &kTickets);
  SSL_CTX_set_alpn_select_cb(context.get(), select_alpn, nullptr);
  SSL_CTX_set_select_certificate_cb(context.get(), [](const SSL_CLIENT_HELLO* hello) {
    return of(hello->ssl).choose_certificate(*hello) ? ssl_select_cert_success
                                                     : ssl_select_cert_error;
  });
  SSL_CTX_set_session_psk_dhe_timeout(context.get(),
                                      settings.tls.ticket_lifetime / std::chrono::seconds(1));
  if (settings.key_log) {
    SSL_CTX_set_keylog_callback(context.get(), [](const SSL* logged, const char* line) {
      base::had_memory_for([&] { of(logged).settings_->key_log->append(line); });
    });
  }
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
    : settings_(context.settings),
      clock_(context.timers),
      protocol_(context.protocol),
      ticket_keys_(context.ticket_keys),
      tracer_(context.tracer),
      peer_(peer),
      original_(flight.original->version),
      expected_hello_(
          wire::to_buffer(flight.reassembly.message()->subspan(SSL3_HM_HEADER_LENGTH))) {
  peer.server_name = wire::canonical_host(flight.hello.server_name.value_or(""));
  peer.version = *flight.negotiated;
  peer.local = flight.path.local.address;
  identity_ = settings_->tls.identity_for(peer.server_name, peer.local);
  if (identity_ != nullptr) peer.trust = identity_->trust_fingerprint();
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
  if (identity_ == nullptr) return false;
  const auto extension = find_extension(hello, TLSEXT_TYPE_signature_algorithms);
  const wire::Bytes schemes = wire::Reader(extension.value_or(wire::Bytes{})).prefixed16();
  const crypto::Certificate* chosen = identity_->choose(schemes);
  if (chosen == nullptr)
    chosen = settings_->tls.identities.find_fallback(peer_.server_name, schemes);
  if (chosen == nullptr) chosen = identity_->certificates.front().get();  // TLS sends the alert
  chosen_ = chosen;
  tracer_.step(peer_.address, peer_.server_name, "certificate", [this](base::JsonLine& line) {
    line.text("names", fmt::format("{}", fmt::join(chosen_->names(), ",")));
    line.text("expires", base::Calendar().at(chosen_->not_after()).iso + "Z");
    line.flag("asks_for_client_certificate", asks_for_certificate());
    const auto fault = certificate_fault();
    line.text("problem", fault ? kHandshakeFailures[static_cast<size_t>(*fault)].label : "");
  });
  return (chosen == TlsContexts::preinstalled(identity_) || chosen->install(hello.ssl)) &&
         (!identity_->client_trust || identity_->client_trust->install(hello.ssl));
}

std::optional<HandshakeFailure> ServerTls::certificate_fault() const {
  if (chosen_ == nullptr) return std::nullopt;
  const std::string_view name = peer_.server_name;
  // To a client, a wildcard covers one label (RFC 9525 §6.3).
  const auto covers = [&](std::string_view pattern) {
    return pattern == name ||
           (pattern.starts_with("*.") &&
            pattern.substr(1) == name.substr(std::min(name.find('.'), name.size())));
  };
  if (name.empty() ? std::ranges::count(chosen_->addresses(), peer_.local) == 0
                   : std::ranges::none_of(chosen_->names(), covers)) {
    return HandshakeFailure::unknown_name;
  }
  const base::WallTime now = clock_.now().wall;
  if (now < chosen_->not_before() || now > chosen_->not_after())
    return HandshakeFailure::certificate_expired;
  return std::nullopt;
}

// A ticket is valid only for connections that start in the version that was negotiated (RFC 9369
// §5), and only while the name's client certificate policy is unchanged.
wire::Buffer ServerTls::ticket_binding(wire::Version version) const {
  wire::Buffer binding(4 + peer_.trust.size() + peer_.server_name.size());
  wire::Writer out(binding);
  out.u32(static_cast<uint32_t>(version));
  out.bytes(peer_.trust);
  out.bytes(wire::as_bytes(peer_.server_name));
  return binding;
}

bool ServerTls::open_ticket(SSL* tls, wire::Bytes ticket, uint8_t* out) try {
  if (!settings_->tls.tickets ||
      !ticket_keys_.open(settings_->secrets, ticket_binding(original_), ticket, clock_.now().wall,
                         settings_->tls.ticket_lifetime, out)) {
    return false;
  }
  // After decryption, so that ClientHellos without a valid ticket cannot fill the filter.
  if (early_data_offered_ && settings_->tls.early_data && settings_->replay_filter) {
    std::array<uint8_t, SSL3_RANDOM_SIZE> random;
    SSL_get_client_random(tls, random.data(), random.size());
    crypto::ReplayFilter& filter = *settings_->replay_filter;
    const bool trusted = filter.trusts_clock(clock_.now());
    replayed_ = trusted && !filter.first_use(random, clock_.now().steady);
    if (replayed_ || !trusted) SSL_set_early_data_enabled(tls, 0);
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

void ServerTls::count_early_data(const SSL* tls, Stats& stats) const {
  if (SSL_early_data_accepted(tls)) {
    stats.early_data_accepted.add();
  } else if (early_data_offered_) {
    base::Counter& outcome = replayed_ ? stats.early_data_replayed : stats.early_data_refused;
    outcome.add();
  }
}

void ServerTls::learn_certificate(const SSL* tls) {
  const STACK_OF(CRYPTO_BUFFER)* chain = SSL_get0_peer_certificates(tls);
  if (sk_CRYPTO_BUFFER_num(chain) == 0) return;
  const CRYPTO_BUFFER* leaf = sk_CRYPTO_BUFFER_value(chain, 0);
  peer_.certificate = wire::to_buffer({CRYPTO_BUFFER_data(leaf), CRYPTO_BUFFER_len(leaf)});
}

}  // namespace quicedge::engine
