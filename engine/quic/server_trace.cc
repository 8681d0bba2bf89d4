// The part of ServerTransport that explains a connection: to the metrics, the trace and the log.
#include "engine/quic/convert.h"
#include "engine/quic/library.h"
#include "engine/quic/server_transport.h"
#include "wire/error_names.h"

namespace quicedge::engine {

namespace {

std::string name_of(const ngtcp2_ccerr& close, const ApplicationProtocol& protocol) {
  return close.type == NGTCP2_CCERR_TYPE_APPLICATION ? protocol.error_name(close.error_code)
                                                     : wire::transport_error_name(close.error_code);
}

ngtcp2_conn_info info_of(ngtcp2_conn* quic) {
  ngtcp2_conn_info info{.min_rtt = UINT64_MAX};
  if (quic != nullptr) ngtcp2_conn_get_conn_info(quic, &info);
  return info;
}

}  // namespace

HandshakeFailure ServerTransport::explain_failure(const End& end) const {
  using enum HandshakeFailure;
  if (end.cause == Ending::tls_error)
    return choices_->explain_alert(end.close->error_code, /*from_client=*/false);
  if (end.cause == Ending::peer_tls_error) {
    return choices_->explain_alert(ngtcp2_conn_get_ccerr(quic_.get())->error_code,
                                   /*from_client=*/true);
  }
  const bool gave_up = end.cause == Ending::peer || end.cause == Ending::idle ||
                       end.cause == Ending::handshake_timeout || end.cause == Ending::evicted;
  return gave_up && info_of(quic_.get()).min_rtt == UINT64_MAX ? unanswered : other;
}

void ServerTransport::describe(base::JsonLine& line) const {
  const ngtcp2_conn_info info = info_of(quic_.get());
  line.text("mode", "terminated");
  line.text("sni", peer_.server_name);
  line.text("version", wire::to_string(peer_.version));
  line.seconds("seconds", now().steady - started_);
  line.number("requests", streams_ != nullptr ? streams_->usage().requests : 0);
  if (info.min_rtt != UINT64_MAX) line.seconds("rtt", base::Duration(info.smoothed_rtt));
#ifdef NGTCP2_CONN_INFO_V2
  line.number("bytes_received", info.bytes_recv);
  line.number("bytes_sent", info.bytes_sent);
  line.number("packets_sent", info.pkt_sent);
  line.number("packets_lost", info.pkt_lost);
#endif
}

void ServerTransport::announce() const {
  context_.tracer.step(peer_.address, peer_.server_name, "open",
                       [this](base::JsonLine& line) { describe(line); });
}

void ServerTransport::report(const End& end) const {
  std::optional<size_t> failure;
  if (choices_) {
    failure = static_cast<size_t>(explain_failure(end));
    context_.stats.failed_handshakes[*failure].add();
  }
  context_.tracer.end(peer_.address, peer_.server_name, [&](base::JsonLine& line) {
    describe(line);
    const ngtcp2_ccerr* close = end.is_by_peer() ? ngtcp2_conn_get_ccerr(quic_.get())
                                : end.close      ? &*end.close
                                                 : nullptr;
    line.text("cause", Stats::kEndings[static_cast<size_t>(end.cause)]);
    if (close != nullptr) {
      line.text("closed_by", end.is_by_peer() ? "client" : "quicedge");
      line.text("error", name_of(*close, context_.protocol));
      line.text("reason", wire::as_text({close->reason, close->reasonlen}));
    }
    if (failure) {
      line.text("handshake_failure", kHandshakeFailures[*failure].label);
      line.text("why", kHandshakeFailures[*failure].explanation);
    }
  });
}

void ServerTransport::trace_path(const ngtcp2_path& path, bool validated) const {
  const wire::Endpoint to = client_on(path);
  // The client may be moving into the addresses that are traced, or out of them.
  const bool followed = context_.tracer.follows(to, peer_.server_name);
  context_.tracer.step(followed ? to : peer_.address, peer_.server_name, "path_change",
                       [&](base::JsonLine& line) {
                         line.text("from", peer_.address.to_string());
                         line.text("to", to.to_string());
                         line.flag("validated", validated);
                       });
}

void ServerTransport::start_qlog(ngtcp2_settings& settings,
                                 const negotiation::FirstFlight& flight) {
  const uint32_t number = context_.tracer.start_qlog(peer_.address, peer_.server_name);
  // The qlog of older versions of ngtcp2 can overflow the stack.
  if (number == 0 || quic_library_is_outdated()) [[likely]]
    return;
  const bool retried = flight.proof.kind == negotiation::AddressProof::Kind::retry;
  qlog_ = std::make_unique<Qlog>(Qlog{number, retried ? flight.proof.original_dcid : flight.dcid});
  settings.qlog_write = [](void* user_data, uint32_t, const void* record, size_t size) {
    const auto& self = role<ServerTransport>(user_data);
    self.context_.tracer.qlog(self.qlog_->number, self.qlog_->first_id.bytes(),
                              {static_cast<const char*>(record), size});
  };
}

}  // namespace quicedge::engine
