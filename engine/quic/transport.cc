#include "engine/quic/transport.h"

#include <openssl/err.h>
#include "crypto/library.h"

#include "base/out_of_memory.h"
#include "crypto/random.h"
#include "engine/ngtcp2/internals.h"

namespace quicedge::engine {
namespace {

using crypto::Side;
using wire::TransportError;

// ngtcp2 limits only the CRYPTO data that arrives out of order. This is enough for any real
// handshake.
constexpr size_t kMaxCryptoBytes = size_t{128} << 10;

constexpr std::array<std::pair<ssl_encryption_level_t, ngtcp2_encryption_level>, 4> kLevels = {{
    {ssl_encryption_initial, NGTCP2_ENCRYPTION_LEVEL_INITIAL},
    {ssl_encryption_early_data, NGTCP2_ENCRYPTION_LEVEL_0RTT},
    {ssl_encryption_handshake, NGTCP2_ENCRYPTION_LEVEL_HANDSHAKE},
    {ssl_encryption_application, NGTCP2_ENCRYPTION_LEVEL_1RTT},
}};
using Level = decltype(kLevels)::value_type;

int result(bool succeeded) {
  return succeeded ? 0 : NGTCP2_ERR_CALLBACK_FAILURE;
}

}  // namespace

const SSL_QUIC_METHOD Transport::kTlsHooks = {
    .set_read_secret = [](SSL* tls, ssl_encryption_level_t level, const SSL_CIPHER* cipher,
                          const uint8_t* secret, size_t size) -> int {
      return of(tls).install_secret(true, level, cipher, {secret, size});
    },
    .set_write_secret = [](SSL* tls, ssl_encryption_level_t level, const SSL_CIPHER* cipher,
                           const uint8_t* secret, size_t size) -> int {
      return of(tls).install_secret(false, level, cipher, {secret, size});
    },
    .add_handshake_data = [](SSL* tls, ssl_encryption_level_t level, const uint8_t* data,
                             size_t size) -> int {
      const auto ours = std::ranges::find(kLevels, level, &Level::first)->second;
      return ngtcp2_conn_submit_crypto_data(of(tls).quic_.get(), ours, data, size) == 0;
    },
    .flush_flight = [](SSL*) { return 1; },
    .send_alert =
        [](SSL* tls, ssl_encryption_level_t, uint8_t alert) {
          of(tls).fail_with(NGTCP2_CRYPTO_ERROR | alert);  // RFC 9001 §4.8
          return 1;
        },
};

bssl::UniquePtr<SSL_CTX> Transport::new_tls_context() {
  bssl::UniquePtr<SSL_CTX> context(SSL_CTX_new(TLS_method()));
  if (!context || !SSL_CTX_set1_curves_list(context.get(), crypto::key_exchange_groups()))
    throw std::bad_alloc();
  return context;
}

ngtcp2_callbacks Transport::common_callbacks() {
  ngtcp2_callbacks callbacks{};
  add_protection_callbacks(callbacks);
  callbacks.recv_crypto_data = [](ngtcp2_conn*, ngtcp2_encryption_level level, uint64_t,
                                  const uint8_t* data, size_t size, void* self) {
    auto& transport = role<Transport>(self);
    errno = 0;  // BoringSSL does not report failed allocations consistently
    return result(transport.receive_crypto(level, {data, size}) ||
                  (errno == ENOMEM && transport.fail_for_memory()));
  };
  callbacks.version_negotiation = [](ngtcp2_conn*, uint32_t version, const ngtcp2_cid* dcid,
                                     void* self) {
    return result(
        role<Transport>(self).install_initial_keys(wire::Version{version}, bytes_of(*dcid)));
  };
  callbacks.update_key = [](ngtcp2_conn*, uint8_t* rx_secret, uint8_t* tx_secret,
                            ngtcp2_crypto_aead_ctx* rx, uint8_t* rx_iv, ngtcp2_crypto_aead_ctx* tx,
                            uint8_t* tx_iv, const uint8_t* old_rx, const uint8_t* old_tx,
                            size_t size, void* self) {
    auto& transport = role<Transport>(self);
    const bool made = base::had_memory_for([&] {
      auto reading = transport.next_key({old_rx, size}, rx_secret, rx_iv, true);
      tx->native_handle = transport.next_key({old_tx, size}, tx_secret, tx_iv, false).release();
      rx->native_handle = reading.release();
    });
    return result(made || transport.fail_for_memory());
  };
  callbacks.rand = [](uint8_t* out, size_t size, const ngtcp2_rand_ctx*) {
    crypto::fill_random({out, size});
  };
  callbacks.get_path_challenge_data = [](ngtcp2_conn*, uint8_t* out, void*) {
    crypto::fill_random({out, NGTCP2_PATH_CHALLENGE_DATALEN});
    return 0;
  };
  return callbacks;
}

bool Transport::attach_tls(SSL* tls) {
  tls_.reset(tls);
  if (!tls_ || !SSL_set_app_data(tls, static_cast<TlsUser*>(this)) ||
      !SSL_set_min_proto_version(tls, TLS1_3_VERSION) || !SSL_set_quic_method(tls, &kTlsHooks)) {
    return false;
  }
  SSL_set_quic_use_legacy_codepoint(tls_.get(), 0);
  if (ngtcp2_conn_is_server(quic_.get())) {
    SSL_set_accept_state(tls_.get());
  } else {
    SSL_set_connect_state(tls_.get());
  }
  return true;
}

bool Transport::set_local_parameters(
    ngtcp2_transport_params parameters, const wire::ConnectionId& scid,
    const std::optional<negotiation::VersionInformation>& information) {
  parameters.initial_scid = to_ngtcp2(scid);
  parameters.initial_scid_present = 1;
  std::array<uint8_t, 512> space;
  const ngtcp2_ssize size = ngtcp2_transport_params_encode(space.data(), space.size(), &parameters);
  if (size < 0) return false;
  const wire::Buffer encoded =
      negotiation::replace_version_information(wire::Bytes(space).first(size), information);
  return SSL_set_quic_transport_params(tls_.get(), encoded.data(), encoded.size()) == 1;
}

bool Transport::set_peer_parameters(wire::Bytes parameters,
                                    std::optional<negotiation::VersionInformation> information) {
  if (information) information->codepoint = negotiation::Codepoint::rfc;
  const wire::Buffer encoded = negotiation::replace_version_information(parameters, information);
  const int error = ngtcp2_conn_decode_and_set_remote_transport_params(quic_.get(), encoded.data(),
                                                                       encoded.size());
  if (error != 0) fail_with(ngtcp2_err_infer_quic_transport_error_code(error));
  return error == 0;
}

bool Transport::install_initial_keys(wire::Version version, wire::Bytes dcid) try {
  const wire::VersionSpec* spec = wire::find_version(version);
  if (spec == nullptr) return false;
  ngtcp2_conn* quic = quic_.get();
  const bool server = ngtcp2_conn_is_server(quic) != 0;
  KeyHandles rx(crypto::derive_initial_keys(*spec, dcid, server ? Side::client : Side::server));
  KeyHandles tx(crypto::derive_initial_keys(*spec, dcid, server ? Side::server : Side::client));
  if (ignores_initial_acks_) rx.ignore_acks();

  const ngtcp2_crypto_ctx suite = describe_suite(crypto::Suite::aes128_gcm);
  ngtcp2_conn_set_initial_crypto_ctx(quic, &suite);
  const auto number = static_cast<uint32_t>(version);
  const int error =
      number == ngtcp2_conn_get_client_chosen_version(quic)
          ? ngtcp2_conn_install_initial_key(quic, rx.aead(), rx.iv(), rx.hp(), tx.aead(), tx.iv(),
                                            tx.hp(), KeyHandles::kIvSize)
          : ngtcp2_conn_install_vneg_initial_key(quic, number, rx.aead(), rx.iv(), rx.hp(),
                                                 tx.aead(), tx.iv(), tx.hp(), KeyHandles::kIvSize);
  return rx.hand_over_if(error) && tx.hand_over_if(error);
} catch (const std::bad_alloc&) {
  return fail_for_memory();
}

bool Transport::receive_crypto(ngtcp2_encryption_level level, wire::Bytes data) try {
  if (!tls_) {  // a client may send no more TLS messages (RFC 9001 §4.4 and §6)
    fail_with(static_cast<uint64_t>(TransportError::tls_unexpected_message));
    return false;
  }
  if (crypto_bytes_ == 0 && !before_handshake()) return false;
  crypto_bytes_ += data.size();

  ERR_clear_error();
  const auto theirs = std::ranges::find(kLevels, level, &Level::second)->first;
  if (theirs != SSL_quic_read_level(tls_.get())) {  // RFC 9001 §4.1.3
    fail_with(NGTCP2_PROTOCOL_VIOLATION);
    return false;
  }
  if (crypto_bytes_ > kMaxCryptoBytes ||
      !SSL_provide_quic_data(tls_.get(), theirs, data.data(), data.size())) {
    fail_with(NGTCP2_CRYPTO_BUFFER_EXCEEDED);
    return false;
  }
  return advance_handshake();
} catch (const std::bad_alloc&) {
  return fail_for_memory();
}

bool Transport::advance_handshake() {
  SSL* tls = tls_.get();
  if (!SSL_in_init(tls)) return SSL_process_quic_post_handshake(tls) == 1;
  int outcome = SSL_do_handshake(tls);
  // It returns early to let a server read 0-RTT, perhaps with input still waiting.
  if (outcome == 1 && SSL_in_early_data(tls)) outcome = SSL_do_handshake(tls);
  if (outcome != 1) return SSL_get_error(tls, outcome) == SSL_ERROR_WANT_READ;
  if (!SSL_in_early_data(tls)) ngtcp2_conn_tls_handshake_completed(quic_.get());
  return true;
}

bool Transport::install_secret(bool reading, ssl_encryption_level_t level, const SSL_CIPHER* cipher,
                               wire::Bytes secret) try {
  ngtcp2_conn* quic = quic_.get();
  suite_ = crypto::Suite{SSL_CIPHER_get_protocol_id(cipher)};
  const ngtcp2_crypto_ctx suite = describe_suite(suite_);
  constexpr size_t kIvSize = KeyHandles::kIvSize;

  if (level == ssl_encryption_early_data) {
    // 0-RTT stays in the original version (RFC 9369 §4.1).
    const wire::Version original{ngtcp2_conn_get_client_chosen_version(quic)};
    KeyHandles keys(crypto::derive_keys(*wire::find_version(original), suite_, secret),
                    &fresh_packets_);
    ngtcp2_conn_set_0rtt_crypto_ctx(quic, &suite);
    return keys.hand_over_if(
        ngtcp2_conn_install_0rtt_key(quic, keys.aead(), keys.iv(), kIvSize, keys.hp()));
  }

  KeyHandles keys(crypto::derive_keys(negotiated(), suite_, secret), &fresh_packets_);
  if (level == ssl_encryption_handshake) {
    ngtcp2_conn_set_crypto_ctx(quic, &suite);
    const auto install =
        reading ? ngtcp2_conn_install_rx_handshake_key : ngtcp2_conn_install_tx_handshake_key;
    return keys.hand_over_if(install(quic, keys.aead(), keys.iv(), kIvSize, keys.hp()));
  }
  const auto install = reading ? ngtcp2_conn_install_rx_key : ngtcp2_conn_install_tx_key;
  return before_application_keys() &&
         keys.hand_over_if(install(quic, secret.data(), secret.size(), keys.aead(), keys.iv(),
                                   kIvSize, keys.hp())) &&
         (reading || after_application_write_key());
} catch (const std::bad_alloc&) {
  return fail_for_memory();
}

std::unique_ptr<PacketKey> Transport::next_key(wire::Bytes secret, uint8_t* next_secret,
                                               uint8_t* iv, bool reading) {
  const wire::MutableBytes next(next_secret, secret.size());
  crypto::derive_next_secret(negotiated(), suite_, secret, next);
  const crypto::KeyMaterial keys = crypto::derive_keys(negotiated(), suite_, next);
  std::ranges::copy(keys.iv, iv);
  return std::make_unique<PacketKey>(keys, reading ? &fresh_packets_ : nullptr);
}

const wire::VersionSpec& Transport::negotiated() const {
  return *wire::find_version(wire::Version{ngtcp2_conn_get_negotiated_version(quic_.get())});
}

void Transport::probe_if_stalled(base::Instant now) {
  if (!quicedge_is_stalled(quic_.get())) [[likely]] {
    stall_probes_ = 0;
    next_stall_probe_ = base::kNever;
    return;
  }
  if (next_stall_probe_ <= now) {
    quicedge_allow_probe(quic_.get());
    stall_probes_ = std::min(stall_probes_ + 1, 16);
  } else if (next_stall_probe_ != base::kNever) {
    return;
  }
  next_stall_probe_ = now + base::Duration(ngtcp2_conn_get_pto(quic_.get()) << stall_probes_);
}

base::Instant Transport::expiry() const {
  return std::min(to_instant(ngtcp2_conn_get_expiry(quic_.get())), next_stall_probe_);
}

void Transport::fail_with(uint64_t code, ngtcp2_ccerr_type type) {
  if (!failure_) failure_ = {code, type};
}

bool Transport::fail_for_memory() {
  out_of_memory_ = true;
  fail_with(NGTCP2_INTERNAL_ERROR);
  return false;
}

ngtcp2_ccerr Transport::close_for(int error) const {
  ngtcp2_ccerr close;
  ngtcp2_ccerr_default(&close);
  if (failure_) {
    std::tie(close.error_code, close.type) = *failure_;
  } else {
    ngtcp2_ccerr_set_liberr(&close, error, nullptr, 0);
  }
  return close;
}

}  // namespace quicedge::engine
