// The part of Transport that joins ngtcp2's streams to an Application.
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
  on.stream_reset = [](ngtcp2_conn*, int64_t id, uint64_t, uint64_t, void* self, void*) {
    return forward_event(self, [&](Application& app) { app.on_stream_reset(id); });
  };
  on.extend_max_stream_data = [](ngtcp2_conn*, int64_t id, uint64_t, void* self, void*) {
    return forward_event(self, [&](Application& app) { app.on_send_window(id); });
  };
  on.extend_max_remote_streams_bidi = [](ngtcp2_conn*, uint64_t limit, void* self) {
    return forward_event(self, [&](Application& app) { app.on_stream_limit(limit); });
  };
}

ngtcp2_ssize Transport::write_packet(NativePath& path, ngtcp2_pkt_info& info,
                                     wire::MutableBytes out, base::Instant now) {
  for (Chunk chunk;;) {
    if (application_ && !failed()) application_->next_chunk(chunk);
    if (failed()) return NGTCP2_ERR_CALLBACK_FAILURE;

    ngtcp2_ssize taken = -1;
    const ngtcp2_ssize size = ngtcp2_conn_writev_stream(
        quic_.get(), path.get(), &info, out.data(), out.size(), &taken,
        NGTCP2_WRITE_STREAM_FLAG_MORE | (chunk.fin ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0),
        chunk.stream, reinterpret_cast<const ngtcp2_vec*>(chunk.parts.data()), chunk.count,
        to_ngtcp2(now));
    if (taken >= 0) application_->chunk_written(chunk, taken);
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
