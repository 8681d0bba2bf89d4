// The part of Transport that joins ngtcp2's streams to an Application.
#include "engine/ngtcp2/internals.h"
#include "engine/quic/transport.h"

namespace quicedge::engine {

static_assert(sizeof(ngtcp2_vec) == sizeof(iovec) &&
              offsetof(ngtcp2_vec, len) == offsetof(iovec, iov_len));

void Transport::add_stream_callbacks(ngtcp2_callbacks& on) {
  on.recv_stream_data = [](ngtcp2_conn*, uint32_t flags, int64_t id, uint64_t, const uint8_t* data,
                           size_t size, void* self, void*) {
    const bool fin = (flags & NGTCP2_STREAM_DATA_FLAG_FIN) != 0;
    return forward_event(self,
                         [&](Application& app) { app.on_stream_data(id, {data, size}, fin); });
  };
  on.acked_stream_data_offset = [](ngtcp2_conn*, int64_t id, uint64_t, uint64_t count, void* self,
                                   void*) {
    role<Transport>(self).acknowledged_bytes_ += count;
    return forward_event(self, [&](Application& app) { app.on_acknowledged(id, count); });
  };
  // With this set, we extend the stream limit when a stream closes, instead of ngtcp2.
  on.stream_open = [](ngtcp2_conn*, int64_t, void*) { return 0; };
  on.stream_close = [](ngtcp2_conn*, uint32_t, int64_t id, uint64_t, void* self, void*) {
    return forward_event(self, [&](Application& app) { app.on_stream_closed(id); });
  };
  on.stream_reset = [](ngtcp2_conn* quic, int64_t id, uint64_t, uint64_t error, void* self, void*) {
    if (!is_bidirectional(id)) quicedge_let_close(quic, id);
    return forward_event(self, [&](Application& app) { app.on_stream_reset(id, error); });
  };
  on.extend_max_stream_data = [](ngtcp2_conn*, int64_t id, uint64_t, void* self, void*) {
    return forward_event(self, [&](Application& app) { app.on_send_window(id); });
  };
  on.extend_max_remote_streams_bidi = [](ngtcp2_conn*, uint64_t limit, void* self) {
    return forward_event(self, [&](Application& app) { app.on_stream_limit(limit); });
  };
  on.extend_max_local_streams_bidi = [](ngtcp2_conn*, uint64_t, void* self) {
    return forward_event(self, [](Application& app) { app.on_stream_credit(); });
  };
  on.extend_max_local_streams_uni = on.extend_max_local_streams_bidi;
  on.recv_datagram = [](ngtcp2_conn*, uint32_t, const uint8_t* data, size_t size, void* self) {
    return forward_event(self, [&](Application& app) { app.on_datagram({data, size}); });
  };
}

void Transport::allow_all_stream_kinds(ngtcp2_transport_params& parameters,
                                       const TransportSettings& limits) {
  parameters.initial_max_streams_bidi = limits.max_streams;
  parameters.initial_max_streams_uni += limits.max_streams;
  parameters.initial_max_stream_data_bidi_local = limits.stream_window;
  parameters.initial_max_stream_data_bidi_remote = limits.stream_window;
  parameters.initial_max_stream_data_uni = limits.stream_window;
  parameters.max_datagram_frame_size = UINT16_MAX;  // any that fits a packet (RFC 9221 §3)
}

inline ngtcp2_ssize Transport::write_chunk(const Chunk& chunk, NativePath& path,
                                           ngtcp2_pkt_info& info, wire::MutableBytes out,
                                           base::Instant now) {
  const auto* parts = reinterpret_cast<const ngtcp2_vec*>(chunk.parts.data());
  if (chunk.is_datagram) [[unlikely]] {
    int taken = 0;
    const ngtcp2_ssize size = ngtcp2_conn_writev_datagram(
        quic_.get(), path.get(), &info, out.data(), out.size(), &taken,
        NGTCP2_WRITE_DATAGRAM_FLAG_MORE, 0, parts, chunk.count, to_ngtcp2(now));
    if (taken != 0) application_->chunk_written(chunk, parts->len);
    return size;
  }
  ngtcp2_ssize taken = -1;
  const ngtcp2_ssize size = ngtcp2_conn_writev_stream(
      quic_.get(), path.get(), &info, out.data(), out.size(), &taken,
      NGTCP2_WRITE_STREAM_FLAG_MORE | (chunk.fin ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0), chunk.stream,
      parts, chunk.count, to_ngtcp2(now));
  if (taken >= 0) application_->chunk_written(chunk, taken);
  return size;
}

ngtcp2_ssize Transport::write_packet(NativePath& path, ngtcp2_pkt_info& info,
                                     wire::MutableBytes out, base::Instant now) {
  for (Chunk chunk;;) {
    if (application_ && !failed()) application_->next_chunk(chunk);
    if (failed()) return NGTCP2_ERR_CALLBACK_FAILURE;

    const ngtcp2_ssize size = write_chunk(chunk, path, info, out, now);
    switch (size) {
      case NGTCP2_ERR_WRITE_MORE: break;
      case NGTCP2_ERR_STREAM_DATA_BLOCKED: application_->chunk_blocked(chunk); break;
      case NGTCP2_ERR_STREAM_NOT_FOUND:
      case NGTCP2_ERR_STREAM_SHUT_WR: application_->chunk_refused(chunk); break;
      default: return size;
    }
  }
}

}  // namespace quicedge::engine
