#include "engine/server_handshake.h"

#include <fmt/format.h>
#include <openssl/ssl.h>

#include "base/out_of_memory.h"
#include "crypto/check.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::engine {
namespace {

// RFC 8446 §6.2: from bad_certificate to certificate_unknown, unknown_ca, and certificate_required.
bool is_about_a_certificate(uint8_t alert) {
  return (alert >= SSL_AD_BAD_CERTIFICATE && alert <= SSL_AD_CERTIFICATE_UNKNOWN) ||
         alert == SSL_AD_UNKNOWN_CA || alert == SSL_AD_CERTIFICATE_REQUIRED;
}

}  // namespace

ServerHandshake::ServerHandshake(Context& context, Peer& peer)
    : settings_(context.settings),
      clock_(context.timers),
      peer_(peer),
      ticket_keys_(context.ticket_keys),
      tracer_(context.tracer),
      stats_(context.stats) {}

// We staple nothing, so the message depends on the certificate alone.
template <crypto::ChainCompression kAlgorithm>
void ServerHandshake::offer_compression(SSL_CTX* context) {
  const auto compress = [](SSL* tls, CBB* out, const uint8_t* message, size_t size) -> int {
    const ServerHandshake& self = of(tls);
    wire::Bytes result;
    if (!base::had_memory_for(
            [&] { result = self.chosen_->compressed().get(kAlgorithm, {message, size}); })) {
      return 0;
    }
    self.stats_.compressed_certificates.add();
    return CBB_add_bytes(out, result.data(), result.size());
  };
  crypto::must_allocate(SSL_CTX_add_cert_compression_alg(context, static_cast<uint16_t>(kAlgorithm),
                                                         compress, nullptr));
}

void ServerHandshake::configure(SSL_CTX* context, const Settings& settings, Finder find) {
  static constexpr SSL_TICKET_AEAD_METHOD kTickets = {
      .max_overhead = [](SSL*) { return crypto::kTicketOverhead; },
      .seal =
          [](SSL* tls, uint8_t* out, size_t* size, size_t, const uint8_t* in, size_t in_size) {
            const ServerHandshake& self = of(tls);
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

  if (!SSL_CTX_set_app_data(context, reinterpret_cast<char*>(find))) throw std::bad_alloc();
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  if (!settings.tls.tickets) SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
  SSL_CTX_set_ticket_aead_method(context, &kTickets);
  const auto lifetime = settings.tls.ticket_lifetime / std::chrono::seconds(1);
  SSL_CTX_set_session_psk_dhe_timeout(context, lifetime);
  SSL_CTX_set_timeout(context, lifetime);  // TLS 1.2
  if (settings.tls.ech_keys) settings.tls.ech_keys->install(context);
  if (settings.tls.compress_certificates) {
    offer_compression<crypto::ChainCompression::brotli>(context);
    offer_compression<crypto::ChainCompression::zlib>(context);
  }
  if (settings.key_log) {
    SSL_CTX_set_keylog_callback(context, [](const SSL* logged, const char* line) {
      base::had_memory_for([&] { of(logged).settings_->key_log->append(line); });
    });
  }
}

ServerHandshake& ServerHandshake::of(const SSL* tls) {
  return reinterpret_cast<Finder>(SSL_CTX_get_app_data(SSL_get_SSL_CTX(tls)))(tls);
}

std::optional<wire::Bytes> ServerHandshake::find_extension(const SSL_CLIENT_HELLO& hello,
                                                           uint16_t type) {
  const uint8_t* data = nullptr;
  size_t size = 0;
  if (!SSL_early_callback_ctx_extension_get(&hello, type, &data, &size)) return std::nullopt;
  return wire::Bytes(data, size);
}

void ServerHandshake::find_identity() {
  identity_ = settings_->tls.identity_for(peer_.server_name, peer_.local);
  if (identity_ != nullptr) peer_.trust = identity_->trust_fingerprint();
}

negotiation::Ech ServerHandshake::count_ech(const SSL_CLIENT_HELLO& hello) {
  if (SSL_ech_accepted(hello.ssl)) {
    stats_.ech_decrypted.add();
    return negotiation::Ech::decrypted;
  }
  if (!find_extension(hello, TLSEXT_TYPE_encrypted_client_hello)) return negotiation::Ech::none;
  stats_.ech_unknown_key.add();
  return negotiation::Ech::unknown_key;
}

bool ServerHandshake::install_certificate(const SSL_CLIENT_HELLO& hello,
                                          const crypto::Certificate* installed) {
  if (identity_ == nullptr) return false;
  const auto extension = find_extension(hello, TLSEXT_TYPE_signature_algorithms);
  const wire::Bytes schemes = wire::Reader(extension.value_or(wire::Bytes{})).prefixed16();
  const crypto::Certificate* chosen = identity_->choose(schemes);
  if (chosen == nullptr)
    chosen = settings_->tls.identities.find_fallback(peer_.server_name, schemes);
  if (chosen == nullptr) chosen = identity_->certificates.front().get();  // TLS sends the alert
  chosen_ = chosen;
  const negotiation::Ech ech = count_ech(hello);
  tracer_.step(peer_.address, peer_.server_name, "certificate", [&](base::JsonLine& line) {
    line.text("ech", to_string(ech));
    line.text("names", fmt::format("{}", fmt::join(chosen_->names(), ",")));
    line.text("expires", base::Calendar().at(chosen_->not_after()).iso + "Z");
    line.flag("asks_for_client_certificate", asks_for_certificate());
    const auto fault = certificate_fault();
    line.text("problem", fault ? kHandshakeFailures[static_cast<size_t>(*fault)].label : "");
  });
  return (chosen == installed || chosen->install(hello.ssl)) &&
         (!identity_->client_trust || identity_->client_trust->install(hello.ssl));
}

HandshakeFailure ServerHandshake::explain_alert(uint8_t alert, bool from_client) const {
  using enum HandshakeFailure;
  if (!from_client) {
    if (alert == SSL_AD_NO_APPLICATION_PROTOCOL) return alpn;
    if (alert == SSL_AD_UNRECOGNIZED_NAME) return unknown_name;
    return is_about_a_certificate(alert) && asks_for_certificate() ? client_certificate : other;
  }
  // Many clients send the same alert whatever is wrong with a certificate.
  if (alert == SSL_AD_CERTIFICATE_EXPIRED) return certificate_expired;
  return certificate_fault().value_or(is_about_a_certificate(alert) ? certificate_rejected : other);
}

// What is wrong with the certificate that was sent, if it is something that we can see.
std::optional<HandshakeFailure> ServerHandshake::certificate_fault() const {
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
wire::Buffer ServerHandshake::ticket_binding(wire::Version version) const {
  wire::Buffer binding(4 + peer_.trust.size() + peer_.server_name.size());
  wire::Writer out(binding);
  out.u32(static_cast<uint32_t>(version));
  out.bytes(peer_.trust);
  out.bytes(wire::as_bytes(peer_.server_name));
  return binding;
}

bool ServerHandshake::open_ticket(SSL* tls, wire::Bytes ticket, uint8_t* out) try {
  if (!settings_->tls.tickets ||
      !ticket_keys_.open(settings_->secrets, ticket_binding(original_), ticket, clock_.now().wall,
                         settings_->tls.ticket_lifetime, out)) {
    return false;
  }
  on_ticket_opened(tls);
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

void ServerHandshake::learn_certificate(const SSL* tls) {
  const STACK_OF(CRYPTO_BUFFER)* chain = SSL_get0_peer_certificates(tls);
  if (sk_CRYPTO_BUFFER_num(chain) == 0) return;
  const CRYPTO_BUFFER* leaf = sk_CRYPTO_BUFFER_value(chain, 0);
  peer_.certificate = wire::to_buffer({CRYPTO_BUFFER_data(leaf), CRYPTO_BUFFER_len(leaf)});
}

}  // namespace quicedge::engine
