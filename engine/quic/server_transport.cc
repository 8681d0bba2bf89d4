#include "engine/quic/server_transport.h"

#include "engine/ngtcp2/internals.h"
#include "wire/error_names.h"

namespace quicedge::engine {
namespace {

// Packets that one connection may send before the others get their turn.
constexpr size_t kMaxBurst = 32;
// What a connection takes apart from its buffers, with ngtcp2's usual share.
constexpr size_t kStateBytes = size_t{24} << 10;
constexpr size_t kHandshakeBytes = size_t{64} << 10;
// How long a busy or vanished client may take to acknowledge that we are shutting down.
constexpr base::Duration kAnnouncementWait = std::chrono::seconds(1);

ServerTransport::End application_close(Ending cause, uint64_t code) {
  ngtcp2_ccerr close;
  ngtcp2_ccerr_set_application_error(&close, code, nullptr, 0);
  return {cause, close};
}

}  // namespace

ServerTransport::~ServerTransport() {
  // The base class would outlive the allocator and the choices that these two use.
  application_.reset();
  tls_.reset();
  quic_.reset();
}

std::optional<ServerTransport::End> ServerTransport::receive(const wire::Datagram& datagram) {
  NativePath path(datagram.path);
  const ngtcp2_pkt_info info{.ecn = static_cast<uint8_t>(datagram.ecn)};
  arriving_ = &datagram.path;
  was_proxied_ |= datagram.path.is_proxied();
  quicedge_lend_scratch(quic_.get(), context_.scratch.data(), context_.scratch.size());
  const int error = ngtcp2_conn_read_pkt(quic_.get(), path.get(), &info, datagram.payload.data(),
                                         datagram.payload.size(), to_ngtcp2(now().steady));
  quicedge_take_back_scratch(quic_.get(), context_.scratch.data());
  arriving_ = nullptr;
  if (error != 0) return end_for(error);

  const uint64_t fresh = std::exchange(fresh_packets_, 0);
  // The next hop toward the client may change, but a spoofed packet must not change it.
  const ngtcp2_path* current = ngtcp2_conn_get_path(quic_.get());
  if (fresh > 0 && current->user_data != path.get()->user_data &&
      ngtcp2_path_eq(current, path.get())) {
    ngtcp2_conn_set_path_user_data(quic_.get(), path.get()->user_data);
  }

  if (prefix_is_full_) return overload(Ending::prefix_connections);
  const ApplicationProtocol::ErrorCodes& codes = context_.protocol.codes;
  const uint64_t progress = streams_ ? std::exchange(streams_->usage().progress, 0) : 0;
  if (budget_.account(fresh, progress, now().steady) > limits_.max_useless_packets) {
    return application_close(Ending::useless_packets, codes.excessive_load);
  }
  if (meter_.bytes() + (streams_ ? streams_->usage().held_bytes : 0) >
      limits_.max_connection_memory) {
    return application_close(Ending::memory, codes.excessive_load);
  }
  return std::nullopt;
}

std::optional<ServerTransport::End> ServerTransport::flush() try {
  const ngtcp2_tstamp time = to_ngtcp2(now().steady);
  if (ngtcp2_conn_get_expiry(quic_.get()) <= time) {
    if (const int error = ngtcp2_conn_handle_expiry(quic_.get(), time)) return end_for(error);
  }
  if (application_ && !failed()) maintain();
  probe_if_stalled(now().steady);
  if (auto end = send_packets()) return end;
  probe_if_stalled(now().steady);

  if (application_ && !failed()) application_->maintain();
  if (failed()) return end_for(NGTCP2_ERR_CALLBACK_FAILURE);
  if (application_ && application_->is_drained()) return shutdown();
  update_account();
  return std::nullopt;
} catch (const std::bad_alloc&) {
  return end_for(NGTCP2_ERR_NOMEM);
}

void ServerTransport::update_account() {
  const Streams::Usage usage = streams_ ? streams_->usage() : Streams::Usage{};
  const size_t buffers = std::max(meter_.bytes(), kStateBytes) - kStateBytes + usage.send_bytes +
                         usage.held_bytes + usage.request_bytes;
  const size_t state = tls_ ? kHandshakeBytes : kStateBytes;
  account_.update({buffers, buffers + state + usage.socket_bytes, usage.admitted_requests},
                  context_.settings->limits);
}

// Work that is triggered by elapsed time or by packet counts.
void ServerTransport::maintain() {
  ngtcp2_conn* quic = quic_.get();
  // ngtcp2 refuses while the previous key update is unconfirmed; we then try again later.
  if (packets_under_key_ >= packets_per_key_ && !tls_ &&
      ngtcp2_conn_initiate_key_update(quic, to_ngtcp2(now().steady)) == 0) {
    packets_under_key_ = 0;
    context_.stats.key_updates.add();
  }

  // A client that waits for a slow answer is not idle (RFC 9000 §10.1.2).
  if (keeping_alive_ != (streams_->usage().open_streams > 0)) {
    keeping_alive_ = !keeping_alive_;
    uint64_t idle = limits_.idle_timeout.count();
    const uint64_t theirs = ngtcp2_conn_get_remote_transport_params(quic)->max_idle_timeout;
    if (theirs != 0) idle = std::clamp<uint64_t>(theirs, NGTCP2_SECONDS / 2, idle);
    ngtcp2_conn_set_keep_alive_timeout(quic, keeping_alive_ ? idle / 2 : UINT64_MAX);
  }

  if (context_.mtu_reports.has_any(now().steady) &&
      mtu_guard_.heed(quic, context_.mtu_reports, now().steady)) {
    context_.stats.mtu_reductions.add();
  }
  if (mtu_guard_.check(quic, acknowledged_bytes_, now().steady)) context_.stats.mtu_fallbacks.add();

  if (drain_ == Drain::no && (streams_->usage().requests >= limits_.max_requests ||
                              now().steady >= started_ + limits_.max_age)) {
    drain_cause_ = Ending::lifetime;
    drain();
  }
  // Streams that were in flight when the shutdown was announced are still accepted.
  if (drain_ == Drain::wanted && !tls_) {
    drain_ = Drain::announced;
    refuse_at_ = now().steady + std::max(3 * probe_timeout(), kAnnouncementWait);
    application_->announce_shutdown();
  } else if (drain_ == Drain::announced && application_->announcement_is_acknowledged()) {
    drain_ = Drain::acknowledged;
    refuse_at_ = now().steady + probe_timeout();
  } else if (refuse_at_ <= now().steady) {
    drain_ = Drain::refusing;
    refuse_at_ = base::kNever;
    application_->refuse_new_streams();
  }
}

std::optional<ServerTransport::End> ServerTransport::send_packets() {
  ngtcp2_conn* quic = quic_.get();
  const size_t burst = std::clamp<size_t>(
      ngtcp2_conn_get_send_quantum(quic) / ngtcp2_conn_get_path_max_tx_udp_payload_size(quic), 1,
      kMaxBurst);
  // ngtcp2 probes the path's MTU only if it has room to. Until the data fills a packet, a probe
  // would cost more than it could save.
  fills_packets_ |= streams_ && (streams_->usage().send_bytes >= wire::kMinInitialDatagram ||
                                 streams_->usage().sends_datagrams);
  const size_t room = fills_packets_ ? SIZE_MAX : wire::kMinInitialDatagram;
  NativePath path;
  bool has_more = true;
  pacing_timer_.resume(quic, to_ngtcp2(now().steady));
  for (size_t sent = 0; sent < burst; ++sent) {
    const wire::MutableBytes space = context_.sink.reserve();
    if (space.empty()) break;
    ngtcp2_pkt_info info{};
    const ngtcp2_ssize size =
        write_packet(path, info, space.first(std::min(space.size(), room)), now().steady);
    if (size < 0) return end_for(static_cast<int>(size));
    has_more = size > 0;
    if (!has_more) break;
    context_.sink.send(path.path(), wire::Ecn{info.ecn}, size);
    ++packets_under_key_;
  }
  ngtcp2_conn_update_pkt_tx_time(quic, to_ngtcp2(now().steady));
  if (has_more) {
    owner_.wake();
  } else {
    pacing_timer_.suspend(quic);
  }
  return std::nullopt;
}

base::Instant ServerTransport::deadline() const {
  if (!application_) return expiry();
  const base::Instant too_old = drain_ == Drain::no ? started_ + limits_.max_age : base::kNever;
  return std::min({expiry(), refuse_at_, too_old, application_->deadline()});
}

void ServerTransport::drain() {
  if (drain_ == Drain::no) drain_ = Drain::wanted;
}

ServerTransport::End ServerTransport::shutdown() const {
  return application_close(drain_cause_, context_.protocol.codes.no_error);
}

ServerTransport::End ServerTransport::overload(Ending cause) const {
  if (!application_) return {cause};
  return application_close(cause, context_.protocol.codes.excessive_load);
}

ServerTransport::End ServerTransport::end_for(int error) {
  const bool no_memory = error == NGTCP2_ERR_NOMEM || out_of_memory_ || meter_.ran_out() ||
                         (streams_ && streams_->out_of_memory());
  // ngtcp2 aborts if it is to close with keys that it could not install. The client will send its
  // flight again.
  if (no_memory && !application_) return {Ending::memory};
  const Ending fault = no_memory ? Ending::memory : Ending::protocol_error;
  switch (error) {
    case NGTCP2_ERR_DRAINING: {
      const ngtcp2_ccerr& close = *ngtcp2_conn_get_ccerr(quic_.get());
      const bool alert =
          close.type == NGTCP2_CCERR_TYPE_TRANSPORT && wire::is_tls_alert(close.error_code);
      return {alert ? Ending::peer_tls_error : Ending::peer};
    }
    case NGTCP2_ERR_IDLE_CLOSE: return {Ending::idle};
    case NGTCP2_ERR_HANDSHAKE_TIMEOUT: return {Ending::handshake_timeout};
    case NGTCP2_ERR_DROP_CONN:
    case NGTCP2_ERR_RETRY: return {fault};
    default: break;
  }
  if (failed()) return application_close(no_memory ? fault : streams_->cause(), *streams_->error());
  const ngtcp2_ccerr close = close_for(error);
  const bool alert = wire::is_tls_alert(close.error_code);
  return {alert && !no_memory ? Ending::tls_error : fault, close};
}

size_t ServerTransport::write_close(const ngtcp2_ccerr& close, wire::Path& path,
                                    wire::MutableBytes out) {
  NativePath native;
  const ngtcp2_ssize size = ngtcp2_conn_write_connection_close(
      quic_.get(), native.get(), nullptr, out.data(), out.size(), &close, to_ngtcp2(now().steady));
  if (size <= 0) return 0;
  path = native.path();
  return size;
}

}  // namespace quicedge::engine
