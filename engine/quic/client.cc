#include "engine/quic/client.h"

#include <openssl/err.h>
#include <openssl/x509.h>

#include <utility>

#include "engine/quic/client_transport.h"
#include "wire/alpn.h"
#include "wire/error_names.h"

namespace quicedge::engine {

using Outcome = ClientResult::Outcome;

ServerTrust::ServerTrust() : context_(Transport::new_tls_context()) {}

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

SSL* ServerTrust::new_client(const std::string& server_name, crypto::TlsUser& user) const {
  user.session = session_;
  if (pool_ != nullptr) return pool_->new_client(server_name, user);
  bssl::UniquePtr<SSL> client(SSL_new(context()));
  return client && crypto::expect_server(client.get(), server_name) ? client.release() : nullptr;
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
      record(*close);
      findings_.reason = wire::as_text({close->reason, close->reasonlen});
      end(Outcome::closed_by_server);
    } else if (error != 0) {
      refuse(error);
    } else if (confirmed_ && (!application_ || application_->is_drained())) {
      close();
    } else if (settings_.max_silence && application_ && std::exchange(fresh_packets_, 0) > 0) {
      give_up_at_ = now + *settings_.max_silence;
    }
  }

  void close() {
    if (result) return;
    ngtcp2_ccerr_default(&close_.emplace());
    if (const auto code = wire::no_error_code(findings_.alpn)) {
      ngtcp2_ccerr_set_application_error(&*close_, *code, nullptr, 0);
    }
    end(Outcome::complete);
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

  const SSL& tls() const { return *tls_; }

  std::optional<ClientResult> result;

 private:
  void prepare_application(ngtcp2_callbacks& on, ngtcp2_transport_params& local) const {
    const TransportSettings& limits = settings_.limits;
    local.initial_max_stream_data_bidi_local = limits.stream_window;
    local.initial_max_data = limits.connection_window;
    local.max_idle_timeout = limits.idle_timeout.count();
    if (settings_.all_stream_kinds) allow_all_stream_kinds(local, limits);
    add_stream_callbacks(on);
    on.handshake_completed = [](ngtcp2_conn*, void* user_data) {
      auto& self = role<Connection>(user_data);
      return base::had_memory_for([&] { self.start_application(); }) ? 0
                                                                     : NGTCP2_ERR_CALLBACK_FAILURE;
    };
  }

  void start_application() {
    streams_ = &own_streams_.emplace(static_cast<Owner&>(*this), settings_.limits,
                                     NGTCP2_INTERNAL_ERROR, quic_.get());
    application_ = settings_.start_application(*streams_);
    if (!settings_.max_silence) return;
    uint64_t limit = settings_.max_silence->count();
    const uint64_t theirs = ngtcp2_conn_get_remote_transport_params(quic_.get())->max_idle_timeout;
    if (theirs != 0) limit = std::min(limit, std::max<uint64_t>(theirs, NGTCP2_SECONDS / 2));
    ngtcp2_conn_set_keep_alive_timeout(quic_.get(), limit / 4);
  }

  void wake() override {
    if (settings_.wake) settings_.wake();
  }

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
    record(*close_);
    findings_.out_of_memory =
        error == NGTCP2_ERR_NOMEM || out_of_memory_ || (streams_ && streams_->out_of_memory());
    if (findings_.reason.empty()) explain(error);
    // ngtcp2 aborts if it is to close with keys that it could not install.
    if (findings_.out_of_memory && !application_) close_.reset();
    end(Outcome::refused);
  }

  void record(const ngtcp2_ccerr& close) {
    findings_.error_code = close.error_code;
    findings_.is_tls_alert =
        close.type == NGTCP2_CCERR_TYPE_TRANSPORT && wire::is_tls_alert(close.error_code);
  }

  void explain(int error) {
    const uint32_t tls_error = ERR_get_error();
    ERR_clear_error();
    findings_.cause = ngtcp2_strerror(error);
    if (ERR_GET_REASON(tls_error) == SSL_R_CERTIFICATE_VERIFY_FAILED) {
      findings_.reason = "the certificate: ";
      findings_.cause = X509_verify_cert_error_string(SSL_get_verify_result(tls_.get()));
    } else if (tls_error != 0 && ERR_reason_error_string(tls_error) != nullptr) {
      findings_.reason = "TLS: ";
      findings_.cause = ERR_reason_error_string(tls_error);
    }
    findings_.reason += findings_.cause;
  }

  void end(Outcome outcome) {
    findings_.outcome = outcome;
    result = findings_;
    application_.reset();
  }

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

void Client::close() {
  connection_->close();
}

bool Client::uses(const crypto::TlsClientContext& tls) const {
  return tls.made(connection_->tls());
}

bool Client::resumed_tls() const {
  return SSL_session_reused(&connection_->tls()) != 0;
}

const std::optional<ClientResult>& Client::result() const {
  return connection_->result;
}

}  // namespace quicedge::engine
