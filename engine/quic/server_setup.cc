// ServerTransport up to the end of the handshake.
#include "engine/quic/server_transport.h"

#include "base/out_of_memory.h"
#include "wire/proxy_header.h"

namespace quicedge::engine {
namespace {

using negotiation::AddressProof;
using negotiation::FirstFlight;

constexpr size_t kTunnelHeaders = 48;  // IPv6 and UDP

ngtcp2_settings settings_for(const FirstFlight& flight, const TransportSettings& limits,
                             size_t max_payload, base::Instant now) {
  ngtcp2_settings settings;
  ngtcp2_settings_default(&settings);
  settings.initial_ts = to_ngtcp2(now);
  settings.handshake_timeout = limits.handshake_timeout.count();
  settings.max_tx_udp_payload_size =
      std::clamp<size_t>(max_payload, wire::kMinInitialDatagram, NGTCP2_MAX_PMTUD_UDP_PAYLOAD_SIZE);
  switch (limits.congestion) {
    case TransportSettings::Congestion::cubic: settings.cc_algo = NGTCP2_CC_ALGO_CUBIC; break;
    case TransportSettings::Congestion::bbr: settings.cc_algo = NGTCP2_CC_ALGO_BBR; break;
    case TransportSettings::Congestion::reno: settings.cc_algo = NGTCP2_CC_ALGO_RENO; break;
  }
  // A token tells ngtcp2 that the address is validated, which lifts the anti-amplification limit.
  if (flight.proof.kind != AddressProof::Kind::none) {
    settings.token = flight.token.data();
    settings.tokenlen = flight.token.size();
    settings.token_type = flight.proof.kind == AddressProof::Kind::retry
                              ? NGTCP2_TOKEN_TYPE_RETRY
                              : NGTCP2_TOKEN_TYPE_NEW_TOKEN;
  }
  return settings;
}

ngtcp2_transport_params parameters_for(const FirstFlight& flight, const TransportSettings& limits,
                                       const crypto::ResetToken& reset_token) {
  // disable_active_migration stays unset: with it, ngtcp2 also ignores NAT rebinding.
  ngtcp2_transport_params parameters;
  ngtcp2_transport_params_default(&parameters);
  parameters.initial_max_streams_bidi = limits.max_streams;
  parameters.initial_max_streams_uni = 8;  // control streams, and some that clients grease with
  parameters.initial_max_stream_data_bidi_remote = limits.stream_window;
  parameters.initial_max_stream_data_uni = size_t{64} << 10;
  parameters.initial_max_data = limits.connection_window;
  parameters.max_idle_timeout = limits.idle_timeout.count();
  parameters.active_connection_id_limit = 4;
  parameters.grease_quic_bit = 1;
  parameters.stateless_reset_token_present = 1;
  std::ranges::copy(reset_token, parameters.stateless_reset_token);

  // RFC 9000 §7.3.
  const bool retried = flight.proof.kind == AddressProof::Kind::retry;
  parameters.original_dcid_present = 1;
  parameters.original_dcid = to_ngtcp2(retried ? flight.proof.original_dcid : flight.dcid);
  parameters.retry_scid_present = retried;
  parameters.retry_scid = to_ngtcp2(flight.dcid);
  return parameters;
}

}  // namespace

// For the callbacks that allocate.
template <typename Call>
int ServerTransport::guard(void* user_data, Call call) {
  auto& self = role<ServerTransport>(user_data);
  return base::had_memory_for([&] { call(self); }) || self.fail_for_memory()
             ? 0
             : NGTCP2_ERR_CALLBACK_FAILURE;
}

ngtcp2_callbacks ServerTransport::callbacks() {
  ngtcp2_callbacks on = common_callbacks();
  on.rand = [](uint8_t* out, size_t size, const ngtcp2_rand_ctx* pool) {
    wire::move_bytes(static_cast<crypto::RandomPool*>(pool->native_handle)->take(size), out);
  };
  on.recv_client_initial = [](ngtcp2_conn*, const ngtcp2_cid*, void* user_data) {
    auto& self = role<ServerTransport>(user_data);
    const FirstFlight* flight = self.flight_;
    return flight && self.install_initial_keys(flight->original->version, flight->dcid.bytes())
               ? 0
               : NGTCP2_ERR_CALLBACK_FAILURE;
  };
  on.handshake_completed = [](ngtcp2_conn*, void* self) {
    if (const int error = guard(self, std::mem_fn(&ServerTransport::on_handshake_complete))) {
      return error;
    }
    return forward_event(self, [](Application& app) { app.on_handshake_complete(); });
  };
  on.get_new_connection_id = [](ngtcp2_conn*, ngtcp2_cid* out, uint8_t* token, size_t,
                                void* user_data) {
    return guard(user_data, [&](ServerTransport& self) {
      const wire::ConnectionId id = self.context_.ids.issue();
      *out = to_ngtcp2(id);
      std::ranges::copy(self.context_.ids.reset_token(id.bytes()), token);
      self.owner_.add_id(id);
    });
  };
  on.remove_connection_id = [](ngtcp2_conn*, const ngtcp2_cid* id, void* self) {
    role<ServerTransport>(self).owner_.retire_id(wire::ConnectionId(bytes_of(*id)));
    return 0;
  };
  on.path_validation = [](ngtcp2_conn*, uint32_t flags, const ngtcp2_path* path, const ngtcp2_path*,
                          ngtcp2_path_validation_result outcome, void* user_data) {
    auto& self = role<ServerTransport>(user_data);
    self.trace_path(*path, outcome == NGTCP2_PATH_VALIDATION_RESULT_SUCCESS);
    if (outcome != NGTCP2_PATH_VALIDATION_RESULT_SUCCESS) return 0;
    self.on_path_validated(*path);
    if ((flags & NGTCP2_PATH_VALIDATION_FLAG_NEW_TOKEN) != 0) {
      self.send_token(self.peer_.address.address);
    }
    return 0;
  };

  add_stream_callbacks(on);
  return on;
}

std::optional<ServerTransport::End> ServerTransport::start(const FirstFlight& flight,
                                                           TlsContexts& contexts) {
  if (!create(flight, contexts)) return End{Ending::memory};
  std::optional<End> end;
  flight_ = &flight;
  for (const FirstFlight::Held& held : flight.datagrams) {
    if (!end) end = receive({flight.path, held.ecn, held.payload});
  }
  flight_ = nullptr;
  return end;
}

bool ServerTransport::create(const FirstFlight& flight, TlsContexts& contexts) try {
  started_ = flight.last_arrival;
  peer_.address = flight.path.remote;
  choices_ = std::make_unique<ServerTls>(context_, flight, peer_);
  if (flight.proof.kind != AddressProof::Kind::none) account_.move_to(peer_.address.address);
  const wire::ConnectionId scid = flight.server_id ? *flight.server_id : context_.ids.issue();
  ngtcp2_transport_params parameters =
      parameters_for(flight, limits_, context_.ids.reset_token(scid.bytes()));
  if (context_.protocol.uses_all_stream_kinds()) allow_all_stream_kinds(parameters, limits_);
  offer_preferred_address(flight.path, parameters);
  // Few clients notice when a path's MTU falls, as it would when a peer begins to forward for them.
  if (context_.settings->has_peers) {
    const size_t headers =
        kTunnelHeaders + (flight.path.is_proxied() ? wire::BinaryProxyHeader::kIpv6Size : 0);
    parameters.max_udp_payload_size =
        std::max(context_.sink.max_payload({}) - headers, wire::kMinInitialDatagram);
  }
  // Allow for IPv6 headers, since a client may migrate from one address family to the other.
  ngtcp2_settings settings =
      settings_for(flight, limits_, context_.sink.max_payload({}), now().steady);
  settings.rand_ctx.native_handle = &context_.random;
  start_qlog(settings, flight);
  // The listener has chosen the version. Given only that one, ngtcp2 must choose it too.
  const auto negotiated = static_cast<uint32_t>(*flight.negotiated);
  settings.preferred_versions = &negotiated;
  settings.preferred_versionslen = 1;
  if (flight.server_id) {
    // The listener has sent packet 0, and ngtcp2 would close the connection on an ACK of a packet
    // that it did not send. Ignoring the client's Initial ACKs only makes it retransmit the
    // ServerHello, until the first Handshake packet discards the Initial keys (RFC 9001 §4.9.1).
    settings.initial_pkt_num = 1;
    ignores_initial_acks_ = true;
  }

  static const ngtcp2_callbacks kCallbacks = callbacks();
  const ngtcp2_cid theirs = to_ngtcp2(flight.scid);
  const ngtcp2_cid ours = to_ngtcp2(scid);
  // When one migration overtakes another, ngtcp2 retires IDs but keeps counting them, and would
  // close the connection when their replacements arrive.
  ngtcp2_transport_params enforced = parameters;
  enforced.active_connection_id_limit += 2;
  ngtcp2_conn* quic = nullptr;
  if (ngtcp2_conn_server_new(&quic, &theirs, &ours, NativePath(flight.path).get(),
                             static_cast<uint32_t>(flight.original->version), &kCallbacks,
                             &settings, &enforced, &allocator_,
                             static_cast<Transport*>(this)) != 0) {
    return false;
  }
  quic_.reset(quic);
  if (!flight.server_id) owner_.add_id(scid);

  const auto& asked = flight.hello.version_information;
  const negotiation::VersionInformation answer{
      .codepoint = asked ? asked->codepoint : negotiation::Codepoint::rfc,
      .chosen = *flight.negotiated,
      .available = context_.settings->fully_deployed};

  return attach_tls(SSL_new(choices_->context(contexts))) && choices_->configure(tls_.get()) &&
         set_local_parameters(parameters, scid, answer);
} catch (const std::bad_alloc&) {
  return false;
}

void ServerTransport::offer_preferred_address(const wire::Path& path,
                                              ngtcp2_transport_params& parameters) {
  const auto& all = context_.settings->preferred_addresses;
  const auto found = std::ranges::find(all, path.local, &PreferredAddress::listener);
  if (found == all.end()) return;
  const wire::ConnectionId id = context_.ids.issue();
  owner_.add_id(id);
  ngtcp2_preferred_addr& preferred = parameters.preferred_addr;
  preferred.cid = to_ngtcp2(id);
  std::ranges::copy(context_.ids.reset_token(id.bytes()), preferred.stateless_reset_token);
  ngtcp2_sockaddr_union address{};
  if (found->v4) {
    found->v4->to_sockaddr(address.sa);
    preferred.ipv4 = address.in;
    preferred.ipv4_present = 1;
  }
  if (found->v6) {
    found->v6->to_sockaddr(address.sa);
    preferred.ipv6 = address.in6;
    preferred.ipv6_present = 1;
  }
  parameters.preferred_addr_present = 1;
  may_move_ = true;
}

// The switch of version comes before any TLS, so that even a HelloRetryRequest goes out in the
// negotiated version (RFC 9369 §4.1).
bool ServerTransport::before_handshake() {
  return flight_ != nullptr && set_peer_parameters(flight_->hello.transport_parameters,
                                                   flight_->hello.version_information);
}

bool ServerTransport::after_application_write_key() {
  choices_->count_early_data(tls_.get(), context_.stats);
  choices_->learn_certificate(tls_.get());
  streams_ = &server_streams_.emplace(owner_, context_, limits_, peer_, account_, quic_.get());
  application_ = context_.protocol.start(*server_streams_);
  return !failed();
}

void ServerTransport::on_handshake_complete() {
  const auto& original =
      *wire::find_version(wire::Version{ngtcp2_conn_get_client_chosen_version(quic_.get())});
  Stats& stats = context_.stats;
  stats.handshakes[index_of(original)][index_of(*wire::find_version(peer_.version))].add();
  stats.handshake_time.record(now().steady - started_);
  if (SSL_session_reused(tls_.get())) stats.resumptions.add();

  choices_->learn_certificate(tls_.get());
  context_.tracer.step(peer_.address, peer_.server_name, "handshake", [this](base::JsonLine& line) {
    line.seconds("seconds", now().steady - started_);
    line.text("cipher", SSL_CIPHER_standard_name(SSL_get_current_cipher(tls_.get())));
    line.flag("resumed", SSL_session_reused(tls_.get()) != 0);
    line.flag("early_data", SSL_early_data_accepted(tls_.get()) != 0);
    line.flag("client_certificate", !peer_.certificate.empty());
  });
  tls_.reset();
  choices_.reset();
  on_address_validated(peer_.address);
  send_token(peer_.address.address);
  owner_.on_established();
}

// Only a datagram on that very path tells who is behind a proxy. A client may send its
// PATH_RESPONSE on another, and must gain neither a forged address nor the proxy's by that.
wire::Endpoint ServerTransport::client_on(const ngtcp2_path& path) const {
  const wire::Endpoint remote = wire::Endpoint::from(*path.remote.addr);
  if (!was_proxied_) return remote;
  return arriving_ != nullptr && arriving_->on_wire().remote == remote ? arriving_->remote
                                                                       : peer_.address;
}

void ServerTransport::on_path_validated(const ngtcp2_path& path) {
  if (may_move_ && wire::Endpoint::from(*path.local.addr).address != peer_.local) {
    may_move_ = false;
    context_.stats.preferred_address_moves.add();
  } else {
    context_.stats.migrations.add();
  }
  on_address_validated(client_on(path));
}

void ServerTransport::on_address_validated(const wire::Endpoint& client) {
  const bool is_new = !std::exchange(was_validated_, true) ||
                      client.address.network() != peer_.address.address.network();
  peer_.address = client;
  if (!is_new) return;
  account_.move_to(client.address);
  prefix_is_full_ = account_.prefix_connections() > context_.settings->limits.prefix_connections;
}

void ServerTransport::send_token(const wire::IpAddress& client) {
  base::had_memory_for([&] {  // the token is optional
    const wire::Buffer token = context_.admission.make_token(client, peer_.version, now().wall);
    ngtcp2_conn_submit_new_token(quic_.get(), token.data(), token.size());
  });
}

}  // namespace quicedge::engine
