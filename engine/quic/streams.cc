#include "engine/quic/streams.h"

#include <ngtcp2/ngtcp2.h>

#include "engine/context.h"
#include "engine/ngtcp2/internals.h"

namespace quicedge::engine {

StreamId Streams::open_unidirectional() {
  StreamId id = kNoStream;
  return opened(ngtcp2_conn_open_uni_stream(quic_, &id, nullptr), id);
}

StreamId Streams::open_bidirectional() {
  StreamId id = kNoStream;
  return opened(ngtcp2_conn_open_bidi_stream(quic_, &id, nullptr), id);
}

StreamId Streams::opened(int error, const StreamId& id) {
  if (error == NGTCP2_ERR_NOMEM) close_for_memory();
  return error == 0 ? id : kNoStream;
}

void Streams::allow_another_stream() {
  ngtcp2_conn_extend_max_streams_bidi(quic_, 1);
}

void Streams::allow_another_unidirectional() {
  ngtcp2_conn_extend_max_streams_uni(quic_, 1);
}

uint64_t Streams::bidirectional_streams_left() const {
  return ngtcp2_conn_get_streams_bidi_left(quic_);
}

size_t Streams::max_datagram_size() const {
  constexpr size_t kFrameHeader = 1 + 2;
  constexpr size_t kAroundId = 1 + 4 + 16;  // the first byte, the packet number and the AEAD tag
  const size_t frame =
      std::min<uint64_t>(ngtcp2_conn_get_remote_transport_params(quic_)->max_datagram_frame_size,
                         ngtcp2_conn_get_path_max_tx_udp_payload_size(quic_) - kAroundId -
                             ngtcp2_conn_get_dcid(quic_)->datalen);
  return frame - std::min(frame, kFrameHeader);
}

uint64_t Streams::stop_sending_code(StreamId id) const {
  return quicedge_stop_sending_code(quic_, id);
}

void Streams::extend_windows(StreamId id, size_t count) {
  if (ngtcp2_conn_extend_max_stream_offset(quic_, id, count) != 0) close_for_memory();
  extend_connection_window(count);
}

void Streams::extend_connection_window(size_t count) {
  ngtcp2_conn_extend_max_offset(quic_, count);
}

bool Streams::has_send_credit() const {
  return ngtcp2_conn_get_max_data_left(quic_) > 0;
}

void Streams::reset(StreamId id, uint64_t error) {
  if (ngtcp2_conn_shutdown_stream_write(quic_, 0, id, error) != 0) close_for_memory();
}

void Streams::stop_reading(StreamId id, uint64_t error) {
  if (ngtcp2_conn_shutdown_stream_read(quic_, 0, id, error) != 0) close_for_memory();
}

void Streams::close_for_memory() {
  out_of_memory_ = true;
  close(internal_error_);
}

ServerStreams::ServerStreams(Owner& owner, const Context& context, const TransportSettings& limits,
                             const Peer& peer, Account& account, ngtcp2_conn* quic)
    : Streams(owner, limits, context.protocol.codes.internal_error, quic),
      context_(context),
      peer_(peer),
      account_(account) {}

base::Instant ServerStreams::now() const {
  return context_.timers.now().steady;
}

size_t ServerStreams::send_limit() const {
  return account_.send_limit(limits().send_buffer, usage().send_bytes, context_.settings->limits);
}

bool ServerStreams::admits_request() const {
  return account_.admits_request(usage().admitted_requests + 1, context_.settings->limits, now());
}

ClientAuth ServerStreams::check_client_auth(std::string_view authority) const {
  return engine::check_client_auth(peer_, context_.settings->tls, authority);
}

}  // namespace quicedge::engine
