#pragma once

#include <openssl/ssl.h>

#include "base/handle.h"
#include "base/out_of_memory.h"
#include "crypto/tls_client.h"
#include "engine/quic/application.h"
#include "engine/quic/convert.h"
#include "engine/quic/keys.h"
#include "negotiation/version_information.h"

namespace quicedge::engine {

// An ngtcp2 connection joined to a BoringSSL handshake (RFC 9001 §4), in either role.
//
// The transport parameters pass through here both ways. ngtcp2 knows version_information under
// one codepoint and cannot declare an empty list, so negotiation/ writes and reads that parameter.
class Transport : protected crypto::TlsUser {
 public:
  Transport(const Transport&) = delete;
  Transport& operator=(const Transport&) = delete;

  // Throws std::bad_alloc.
  static bssl::UniquePtr<SSL_CTX> new_tls_context();
  static Transport& of(const SSL* tls) {
    return static_cast<Transport&>(*static_cast<TlsUser*>(SSL_get_app_data(tls)));
  }

 protected:
  Transport() = default;
  virtual ~Transport() = default;

  // The callbacks that both roles need. The connection's user_data must be this object.
  static ngtcp2_callbacks common_callbacks();
  template <typename Role>
  static Role& role(void* user_data) {
    return static_cast<Role&>(*static_cast<Transport*>(user_data));
  }

  // For a connection with an application.
  static void add_stream_callbacks(ngtcp2_callbacks& on);
  // See ApplicationProtocol::uses_all_stream_kinds().
  static void allow_all_stream_kinds(ngtcp2_transport_params& parameters,
                                     const TransportSettings& limits);
  // Calls the application, if it exists yet. Returns a result for ngtcp2.
  template <typename Call>
  static int forward_event(void* user_data, Call call) {
    auto& self = role<Transport>(user_data);
    if (self.application_ && !self.failed() &&
        !base::had_memory_for([&] { call(*self.application_); })) {
      self.streams_->close_for_memory();
    }
    return self.failed() ? NGTCP2_ERR_CALLBACK_FAILURE : 0;
  }
  // Whether the application has closed the connection.
  bool failed() const { return streams_ != nullptr && streams_->error(); }
  // Returns the datagram's size, zero if there is nothing to send, or ngtcp2's error.
  ngtcp2_ssize write_packet(NativePath& path, ngtcp2_pkt_info& info, wire::MutableBytes out,
                            base::Instant now);

  // Takes ownership of `tls`, which may be null.
  bool attach_tls(SSL* tls);
  bool set_local_parameters(ngtcp2_transport_params parameters, const wire::ConnectionId& scid,
                            const std::optional<negotiation::VersionInformation>& information);
  // `information` is what read_version_information() found in them.
  bool set_peer_parameters(wire::Bytes parameters,
                           std::optional<negotiation::VersionInformation> information);
  // For the client's chosen version, or for a compatible one beside it.
  bool install_initial_keys(wire::Version version, wire::Bytes dcid);
  bool advance_handshake();
  // Call it before and after writing packets. See engine/ngtcp2/internals.h.
  void probe_if_stalled(base::Instant now);
  // When to write packets again, at the latest.
  base::Instant expiry() const;
  // The CONNECTION_CLOSE for an error that an ngtcp2 call returned.
  ngtcp2_ccerr close_for(int error) const;
  // Records why a callback failed. The first error is kept.
  void fail_with(uint64_t code, ngtcp2_ccerr_type type = NGTCP2_CCERR_TYPE_TRANSPORT);

  // For a callback that has caught std::bad_alloc. Returns false.
  bool fail_for_memory();

  // Before TLS sees the peer's first bytes.
  virtual bool before_handshake() { return true; }
  // Called before and after the 1-RTT keys from TLS are installed.
  virtual bool before_application_keys() { return true; }
  virtual bool after_application_write_key() { return true; }

  base::Handle<ngtcp2_conn, ngtcp2_conn_del> quic_;
  bssl::UniquePtr<SSL> tls_;         // a server frees it once the handshake is complete
  uint64_t fresh_packets_ = 0;       // see PacketKey
  uint64_t acknowledged_bytes_ = 0;  // of all streams
  // The role owns the streams, and so must destroy the application.
  Streams* streams_ = nullptr;
  std::unique_ptr<Application> application_;
  bool ignores_initial_acks_ = false;
  bool out_of_memory_ = false;

 private:
  static const SSL_QUIC_METHOD kTlsHooks;

  ngtcp2_ssize write_chunk(const Chunk& chunk, NativePath& path, ngtcp2_pkt_info& info,
                           wire::MutableBytes out, base::Instant now);
  bool receive_crypto(ngtcp2_encryption_level level, wire::Bytes data);
  bool install_secret(bool reading, ssl_encryption_level_t level, const SSL_CIPHER* cipher,
                      wire::Bytes secret);
  std::unique_ptr<PacketKey> next_key(wire::Bytes secret, uint8_t* next_secret, uint8_t* iv,
                                      bool reading);
  const wire::VersionSpec& negotiated() const;

  crypto::Suite suite_{};
  uint8_t stall_probes_ = 0;
  base::Instant next_stall_probe_ = base::kNever;
  size_t crypto_bytes_ = 0;
  std::optional<std::pair<uint64_t, ngtcp2_ccerr_type>> failure_;
};

}  // namespace quicedge::engine
