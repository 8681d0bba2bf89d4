#include "engine/quic/client.h"

#include <openssl/err.h>
#include <openssl/x509.h>

#include <utility>

#include "engine/quic/client_transport.h"
#include "wire/alpn.h"

namespace quicedge::engine {

using Outcome = ClientResult::Outcome;

ServerTrust::ServerTrust() : context_(Transport::new_tls_context()) {
  // BoringSSL's own list lacks P-521 and Ed25519, which quicedge itself may serve with.
  static constexpr std::array<uint16_t, 10> kSchemes = {
      SSL_SIGN_ECDSA_SECP256R1_SHA256, SSL_SIGN_RSA_PSS_RSAE_SHA256,
      SSL_SIGN_RSA_PKCS1_SHA256,       SSL_SIGN_ECDSA_SECP384R1_SHA384,
      SSL_SIGN_RSA_PSS_RSAE_SHA384,    SSL_SIGN_RSA_PKCS1_SHA384,
      SSL_SIGN_ECDSA_SECP521R1_SHA512, SSL_SIGN_RSA_PSS_RSAE_SHA512,
      SSL_SIGN_RSA_PKCS1_SHA512,       SSL_SIGN_ED25519};
  if (!SSL_CTX_set_verify_algorithm_prefs(context(), kSchemes.data(), kSchemes.size()))
    throw std::bad_alloc();
}

ServerTrust ServerTrust::anyone() {
  return {};
}

ServerTrust ServerTrust::authorities(const std::optional<std::string>& file) {
  ServerTrust trust;
  SSL_CTX_set_verify(trust.context(), SSL_VERIFY_PEER, nullptr);
  X509_STORE_set_flags(SSL_CTX_get_cert_store(trust.context()), X509_V_FLAG_PARTIAL_CHAIN);
  // BoringSSL's default path is not where Debian keeps the system's CA certificates.
  const std::string path = file.value_or("/etc/ssl/certs/ca-certificates.crt");
  if (SSL_CTX_load_verify_locations(trust.context(), path.c_str(), nullptr) != 1) {
    ERR_clear_error();
    throw std::invalid_argument("cannot read PEM certificates from " + wire::printable(path));
  }
  return trust;
}

class Client::Connection final : public ClientTransport, Streams::Owner {
 public:
  Connection(const ClientSettings& settings, const ServerTrust& trust, base::Instant now)
      : ClientTransport(settings, trust, now), give_up_at_(now + settings.timeout) {
    ngtcp2_callbacks on = callbacks();
    on.handshake_confirmed = [](ngtcp2_conn*, void* self) {
      role<Connection>(self).confirmed_ = true;
      role<Connection>(self).give_up_at_ = base::kNever;
      return 0;
    };
    ngtcp2_transport_params local = parameters();
    if (settings.start_application) prepare_application(on, local);
    open(on, local);
  }
  ~Connection() override { application_.reset(); }

  void receive(wire::Bytes datagram, base::Instant now) {
    if (result) return;
    const auto header = wire::read_invariants(datagram);
    if (header && header->version == wire::Version::negotiation) return negotiate(datagram);

    const int error = read(datagram, now);
    if (error == NGTCP2_ERR_DRAINING) {
      const ngtcp2_ccerr* close = ngtcp2_conn_get_ccerr(quic_.get());
      findings_.error_code = close->error_code;
      findings_.reason = wire::as_text({close->reason, close->reasonlen});
      end(Outcome::closed_by_server);
    } else if (error != 0) {
      refuse(error);
    } else if (confirmed_ && (!application_ || application_->is_drained())) {
      ngtcp2_ccerr_default(&close_.emplace());
      if (const auto code = wire::no_error_code(findings_.alpn)) {
        ngtcp2_ccerr_set_application_error(&*close_, *code, nullptr, 0);
      }
      end(Outcome::complete);
    }
  }

  size_t write(wire::MutableBytes out, base::Instant now) {
    ngtcp2_conn* quic = quic_.get();
    const ngtcp2_tstamp time = to_ngtcp2(now);
    if (!result && now >= give_up_at_) end(Outcome::timeout);
    if (!result) {
      ngtcp2_ssize size = ngtcp2_conn_handle_expiry(quic, time);
      if (size == 0) size = write_next(out, now);
      if (size >= 0) return size;
      if (size == NGTCP2_ERR_IDLE_CLOSE) {
        end(Outcome::timeout);
      } else {
        refuse(static_cast<int>(size));
      }
    }
    const auto close = std::exchange(close_, std::nullopt);
    if (!close) return 0;
    return std::max<ngtcp2_ssize>(
        0, ngtcp2_conn_write_connection_close(quic, nullptr, nullptr, out.data(), out.size(),
                                              &*close, time));
  }

  base::Instant deadline() const { return std::min(give_up_at_, expiry()); }

  std::optional<ClientResult> result;

 private:
  void prepare_application(ngtcp2_callbacks& on, ngtcp2_transport_params& local) const {
    local.initial_max_stream_data_bidi_local = limits_.stream_window;
    local.initial_max_data = limits_.connection_window;
    local.max_idle_timeout = limits_.idle_timeout.count();
    add_stream_callbacks(on);
    on.handshake_completed = [](ngtcp2_conn*, void* user_data) {
      auto& self = role<Connection>(user_data);
      return base::had_memory_for([&] { self.start_application(); }) ? 0
                                                                     : NGTCP2_ERR_CALLBACK_FAILURE;
    };
  }

  void start_application() {
    streams_ = &own_streams_.emplace(static_cast<Owner&>(*this), limits_, NGTCP2_INTERNAL_ERROR,
                                     quic_.get());
    application_ = settings_.start_application(*streams_);
  }

  // The caller of write() needs no reminder.
  void wake() override {}

  ngtcp2_ssize write_next(wire::MutableBytes out, base::Instant now) {
    if (application_ && !failed()) application_->maintain();
    probe_if_stalled(now);
    NativePath path;
    ngtcp2_pkt_info info{};
    return write_packet(path, info, out, now);
  }

  void negotiate(wire::Bytes datagram) {
    // Too late once any other packet of the server's has been processed (RFC 9000 §6.2).
    if (findings_.retried ||
        !wire::equal(bytes_of(*ngtcp2_conn_get_dcid(quic_.get())), dcid_.bytes())) {
      return;
    }
    auto offered = negotiation::read_version_negotiation(settings_.versions, dcid_.bytes(),
                                                         scid_.bytes(), datagram);
    if (!offered) return;
    findings_.offered = std::move(*offered);
    end(Outcome::version_negotiation);
  }

  void refuse(int error) {
    if (failed()) fail_with(*streams_->error(), NGTCP2_CCERR_TYPE_APPLICATION);
    close_ = close_for(error);
    findings_.error_code = close_->error_code;
    if (findings_.reason.empty()) findings_.reason = explain(error);
    end(Outcome::refused);
  }

  std::string explain(int error) const {
    const uint32_t tls_error = ERR_get_error();
    if (ERR_GET_REASON(tls_error) == SSL_R_CERTIFICATE_VERIFY_FAILED) {
      return std::string("the certificate: ") +
             X509_verify_cert_error_string(SSL_get_verify_result(tls_.get()));
    }
    const char* tls_reason = tls_error != 0 ? ERR_reason_error_string(tls_error) : nullptr;
    return tls_reason != nullptr ? std::string("TLS: ") + tls_reason : ngtcp2_strerror(error);
  }

  void end(Outcome outcome) {
    findings_.outcome = outcome;
    result = findings_;
    application_.reset();
  }

  const TransportSettings limits_;
  std::optional<Streams> own_streams_;
  base::Instant give_up_at_;
  bool confirmed_ = false;
  std::optional<ngtcp2_ccerr> close_;  // still to be sent
};

Client::Client(const ClientSettings& settings, const ServerTrust& trust, base::Instant now)
    : connection_(std::make_unique<Connection>(settings, trust, now)) {}

Client::~Client() = default;

void Client::receive(wire::Bytes datagram, base::Instant now) {
  connection_->receive(datagram, now);
}

size_t Client::write(wire::MutableBytes out, base::Instant now) {
  return connection_->write(out, now);
}

base::Instant Client::deadline() const {
  return connection_->deadline();
}

const std::optional<ClientResult>& Client::result() const {
  return connection_->result;
}

}  // namespace quicedge::engine
