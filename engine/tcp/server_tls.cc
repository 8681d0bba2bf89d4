#include "engine/tcp/server_tls.h"

#include "base/out_of_memory.h"
#include "crypto/check.h"
#include "crypto/library.h"
#include "wire/alpn.h"
#include "wire/host_name.h"
#include "wire/reader.h"

namespace quicedge::engine {
namespace {

// Those that HTTP/2 allows in TLS 1.2 (RFC 9113 §9.2.2).
constexpr const char* kCiphers = "ECDHE+AESGCM:ECDHE+CHACHA20";
constexpr std::array<std::string_view, 3> kProtocols = {wire::kAlpnHttp2, wire::kAlpnHttp1,
                                                        "http/1.0"};

}  // namespace

bssl::UniquePtr<SSL_CTX> TcpServerTls::new_context(const Settings& settings) {
  bssl::UniquePtr<SSL_CTX> context(SSL_CTX_new(TLS_method()));
  crypto::must_allocate(context && SSL_CTX_set_min_proto_version(context.get(), TLS1_2_VERSION) &&
                        SSL_CTX_set_strict_cipher_list(context.get(), kCiphers) &&
                        SSL_CTX_set1_curves_list(context.get(), crypto::key_exchange_groups()));
  configure(context.get(), settings, [](const SSL* tls) -> ServerHandshake& { return of(tls); });
  SSL_CTX_set_mode(context.get(),
                   SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
  SSL_CTX_set_select_certificate_cb(context.get(), [](const SSL_CLIENT_HELLO* hello) {
    auto result = ssl_select_cert_error;
    base::had_memory_for([&] { result = of(hello->ssl).on_client_hello(*hello); });
    return result;
  });
  // The callback above could only send handshake_failure.
  int (*const refuse_unknown_name)(SSL*, int*, void*) = [](SSL* tls, int* alert, void*) {
    *alert = SSL_AD_UNRECOGNIZED_NAME;
    return of(tls).is_unknown_name_ ? SSL_TLSEXT_ERR_ALERT_FATAL : SSL_TLSEXT_ERR_OK;
  };
  SSL_CTX_set_tlsext_servername_callback(context.get(), refuse_unknown_name);
  const auto select = [](SSL* tls, const uint8_t** out, uint8_t* size, const uint8_t*, unsigned,
                         void*) {
    const wire::Bytes protocol = wire::as_bytes(of(tls).protocol_);
    *out = protocol.data();
    *size = protocol.size();
    return protocol.empty() ? SSL_TLSEXT_ERR_ALERT_FATAL : SSL_TLSEXT_ERR_OK;
  };
  SSL_CTX_set_alpn_select_cb(context.get(), select, nullptr);
  return context;
}

TcpServerTls::TcpServerTls(Context& context, Peer& peer, SSL* tls, Intercept intercept)
    : ServerHandshake(context, peer), intercept_(std::move(intercept)) {
  crypto::must_allocate(tls != nullptr && SSL_set_app_data(tls, this));
  SSL_set_shed_handshake_config(tls, 1);
  SSL_set_info_callback(tls, [](const SSL* connection, int type, int value) {
    if ((type & SSL_CB_ALERT) == 0 || of(connection).alert_) return;
    of(connection).alert_ = {static_cast<uint8_t>(value), (type & SSL_CB_READ) != 0};
  });
}

ssl_select_cert_result_t TcpServerTls::on_client_hello(const SSL_CLIENT_HELLO& hello) {
  const char* name = SSL_get_servername(hello.ssl, TLSEXT_NAMETYPE_host_name);
  peer_.server_name = wire::canonical_host(name != nullptr ? name : "");
  const auto extension = find_extension(hello, TLSEXT_TYPE_application_layer_protocol_negotiation);
  std::vector<std::string_view> offered;
  for (wire::Reader list(wire::Reader(extension.value_or(wire::Bytes{})).prefixed16());
       !list.empty();) {
    offered.push_back(wire::as_text(list.prefixed8()));
  }

  const auto challenge = settings_->tls.acme_challenges.find(peer_.server_name);
  if (challenge != settings_->tls.acme_challenges.end() &&
      std::ranges::count(offered, wire::kAlpnAcme) > 0) {
    protocol_ = wire::kAlpnAcme;
    peer_.trust.fill(0xff);  // so that its ticket resumes no other kind of connection
    chosen_ = challenge->second.get();
    return chosen_->install(hello.ssl) ? ssl_select_cert_success : ssl_select_cert_error;
  }
  if (const auto* found = std::ranges::find_first_of(kProtocols, offered);
      found != kProtocols.end())
    protocol_ = *found;
  if (intercept_ && intercept_(std::move(offered))) return ssl_select_cert_retry;

  find_identity();
  is_unknown_name_ = identity_ == nullptr;
  return is_unknown_name_ || install_certificate(hello, nullptr) ? ssl_select_cert_success
                                                                 : ssl_select_cert_error;
}

std::string_view TcpServerTls::complete(SSL* tls) {
  learn_certificate(tls);
  peer_.tls_version = SSL_get_version(tls);
  SSL_set_info_callback(tls, nullptr);
  return protocol_;
}

}  // namespace quicedge::engine
