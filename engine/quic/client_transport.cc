#include "engine/quic/client_transport.h"

#include <utility>

#include "crypto/initial.h"
#include "crypto/random.h"

namespace quicedge::engine {
namespace {

wire::ConnectionId random_id(size_t size) {
  std::array<uint8_t, wire::ConnectionId::kMaxSize> id;
  crypto::fill_random(id);
  return wire::ConnectionId(wire::Bytes(id).first(size));
}

}  // namespace

ClientTransport::ClientTransport(ClientSettings settings, const ServerTrust& trust,
                                 base::Instant now)
    : settings_(std::move(settings)),
      dcid_(random_id(16)),
      scid_(random_id(8)),
      trust_(trust),
      started_(now) {}

ngtcp2_callbacks ClientTransport::callbacks() {
  ngtcp2_callbacks on = common_callbacks();
  on.client_initial = [](ngtcp2_conn*, void* user_data) {
    auto& self = role<ClientTransport>(user_data);
    return self.install_initial_keys(self.settings_.versions.chosen, self.dcid_.bytes()) &&
                   self.advance_handshake()
               ? 0
               : NGTCP2_ERR_CALLBACK_FAILURE;
  };
  on.recv_retry = [](ngtcp2_conn*, const ngtcp2_pkt_hd* header, void* user_data) {
    auto& self = role<ClientTransport>(user_data);
    self.findings_.retried = true;
    self.dcid_ = wire::ConnectionId(bytes_of(header->scid));
    return self.install_initial_keys(self.settings_.versions.chosen, self.dcid_.bytes())
               ? 0
               : NGTCP2_ERR_CALLBACK_FAILURE;
  };
  // After a Retry packet, ngtcp2 passes the server's latest ID here, which an ACK may have
  // changed.
  on.version_negotiation = [](ngtcp2_conn*, uint32_t version, const ngtcp2_cid*, void* user_data) {
    auto& self = role<ClientTransport>(user_data);
    return self.install_initial_keys(wire::Version{version}, self.dcid_.bytes())
               ? 0
               : NGTCP2_ERR_CALLBACK_FAILURE;
  };
  on.get_new_connection_id = [](ngtcp2_conn*, ngtcp2_cid* id, uint8_t* token, size_t size, void*) {
    *id = to_ngtcp2(random_id(size));
    crypto::fill_random({token, NGTCP2_STATELESS_RESET_TOKENLEN});
    return 0;
  };
  return on;
}

// Room for the control streams that a server may open at once.
ngtcp2_transport_params ClientTransport::parameters() {
  ngtcp2_transport_params parameters;
  ngtcp2_transport_params_default(&parameters);
  parameters.initial_max_streams_uni = 8;
  parameters.initial_max_stream_data_uni = 1 << 16;
  parameters.initial_max_data = 1 << 20;
  return parameters;
}

void ClientTransport::open(const ngtcp2_callbacks& callbacks,
                           const ngtcp2_transport_params& local) {
  const negotiation::ClientVersions& versions = settings_.versions;
  const wire::VersionSpec* spec = wire::find_version(versions.chosen);
  if (spec == nullptr) throw std::runtime_error("a client cannot start in an unknown version");
  std::vector<uint32_t> available;
  for (wire::Version version : versions.available) {
    if (wire::find_version(version) != nullptr) available.push_back(static_cast<uint32_t>(version));
  }

  // ngtcp2 is not told of an earlier attempt: negotiation/ checks for a downgrade.
  ngtcp2_settings settings;
  ngtcp2_settings_default(&settings);
  settings.initial_ts = to_ngtcp2(started_);
  settings.initial_rtt = 100 * NGTCP2_MILLISECONDS;
  settings.max_tx_udp_payload_size = settings_.max_payload;
  settings.token = settings_.token.data();
  settings.tokenlen = settings_.token.size();
  settings.available_versions = available.data();
  settings.available_versionslen = available.size();

  const ngtcp2_cid dcid = to_ngtcp2(dcid_);
  const ngtcp2_cid scid = to_ngtcp2(scid_);
  ngtcp2_conn* quic = nullptr;
  if (ngtcp2_conn_client_new(&quic, &dcid, &scid, NativePath(settings_.path).get(),
                             static_cast<uint32_t>(versions.chosen), &callbacks, &settings, &local,
                             nullptr, static_cast<Transport*>(this)) != 0) {
    throw std::bad_alloc();
  }
  quic_.reset(quic);

  const ngtcp2_crypto_aead aead = describe_suite(crypto::Suite::aes128_gcm).aead;
  crypto::KeyMaterial retry_key{.suite = crypto::Suite::aes128_gcm};
  std::ranges::copy(spec->retry_key, retry_key.key_space.begin());
  const ngtcp2_crypto_aead_ctx retry_handle{new PacketKey(retry_key)};
  ngtcp2_conn_set_retry_aead(quic, &aead, &retry_handle);

  if (!attach_tls(trust_.new_client(settings_.server_name, *this)) || !offer_protocols() ||
      !set_local_parameters(local, scid_,
                            {{negotiation::Codepoint::rfc, versions.chosen, versions.available}})) {
    throw std::runtime_error("the server name or the ALPN does not fit in a ClientHello");
  }
}

bool ClientTransport::offer_protocols() {
  wire::Buffer alpn(settings_.alpn.size() * 256);
  wire::Writer list(alpn);
  for (const std::string& protocol : settings_.alpn) list.prefixed8(wire::as_bytes(protocol));
  return list.ok() && SSL_set_alpn_protos(tls_.get(), alpn.data(), list.size()) == 0;
}

int ClientTransport::read(wire::Bytes datagram, base::Instant now) {
  return ngtcp2_conn_read_pkt(quic_.get(), NativePath(settings_.path).get(), nullptr,
                              datagram.data(), datagram.size(), to_ngtcp2(now));
}

// The server's Finished has been verified, so its transport parameters are authenticated.
bool ClientTransport::before_application_keys() {
  if (std::exchange(server_checked_, true)) return true;
  const uint8_t* data = nullptr;
  size_t size = 0;
  unsigned alpn_size = 0;
  SSL_get0_alpn_selected(tls_.get(), &data, &alpn_size);
  findings_.alpn = wire::as_text({data, alpn_size});
  findings_.negotiated = wire::Version{ngtcp2_conn_get_negotiated_version(quic_.get())};

  SSL_get_peer_quic_transport_params(tls_.get(), &data, &size);
  auto refusal = negotiation::read_version_information({data, size}, findings_.declared);
  if (!refusal) {
    refusal = negotiation::validate_from_server(settings_.versions, *findings_.negotiated,
                                                findings_.declared);
  }
  if (refusal) {
    findings_.reason = refusal->reason;
    fail_with(static_cast<uint64_t>(refusal->error));
    return false;
  }
  return set_peer_parameters({data, size}, findings_.declared);
}

}  // namespace quicedge::engine
