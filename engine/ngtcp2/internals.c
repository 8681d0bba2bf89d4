#include "internals.h"

#ifdef QUICEDGE_NO_NGTCP2_INTERNALS

#pragma GCC diagnostic ignored "-Wunused-parameter"

int quicedge_is_stalled(const ngtcp2_conn* conn) {
  return 0;
}
void quicedge_allow_probe(ngtcp2_conn* conn) {}
ngtcp2_tstamp quicedge_exchange_pacing_time(ngtcp2_conn* conn, ngtcp2_tstamp time) {
  return UINT64_MAX;
}
void quicedge_lend_scratch(ngtcp2_conn* conn, uint8_t* scratch, size_t size) {}
void quicedge_take_back_scratch(ngtcp2_conn* conn, const uint8_t* scratch) {}
uint64_t quicedge_stop_sending_code(ngtcp2_conn* conn, int64_t stream) {
  return 0;
}
void quicedge_let_close(ngtcp2_conn* conn, int64_t stream) {}
size_t quicedge_probe_timeouts(const ngtcp2_conn* conn) {
  return 0;
}
uint64_t quicedge_bytes_lost(const ngtcp2_conn* conn) {
  return 0;
}
void quicedge_lower_path_mtu(ngtcp2_conn* conn, size_t size) {}
int quicedge_search_path_mtu(ngtcp2_conn* conn) {
  return 0;
}

#else

#include <ngtcp2_conn.h>

int quicedge_is_stalled(const ngtcp2_conn* conn) {
  return conn->cstat.loss_detection_timer == UINT64_MAX &&
         conn->cstat.bytes_in_flight >= conn->cstat.cwnd &&
         (conn->flags & NGTCP2_CONN_FLAG_HANDSHAKE_CONFIRMED) != 0;
}

void quicedge_allow_probe(ngtcp2_conn* conn) {
  conn->pktns.rtb.probe_pkt_left = 1;
}

ngtcp2_tstamp quicedge_exchange_pacing_time(ngtcp2_conn* conn, ngtcp2_tstamp time) {
  const ngtcp2_tstamp old = conn->tx.pacing.next_ts;
  conn->tx.pacing.next_ts = time;
  return old;
}

void quicedge_lend_scratch(ngtcp2_conn* conn, uint8_t* scratch, size_t size) {
  if (conn->crypto.decrypt_buf.base != NULL || conn->crypto.decrypt_hp_buf.base != NULL) return;
  conn->crypto.decrypt_buf = (ngtcp2_vec){scratch, size / 2};
  conn->crypto.decrypt_hp_buf = (ngtcp2_vec){scratch + size / 2, size / 2};
}

void quicedge_take_back_scratch(ngtcp2_conn* conn, const uint8_t* scratch) {
  if (conn->crypto.decrypt_buf.base != scratch) return;
  conn->crypto.decrypt_buf = conn->crypto.decrypt_hp_buf = (ngtcp2_vec){NULL, 0};
}

uint64_t quicedge_stop_sending_code(ngtcp2_conn* conn, int64_t stream) {
  const ngtcp2_strm* found = ngtcp2_conn_find_stream(conn, stream);
  return found != NULL ? found->tx.reset_stream_app_error_code : 0;
}

void quicedge_let_close(ngtcp2_conn* conn, int64_t stream) {
  ngtcp2_conn_find_stream(conn, stream)->flags |=
      NGTCP2_STRM_FLAG_SHUT_WR | NGTCP2_STRM_FLAG_FIN_ACKED;
}

size_t quicedge_probe_timeouts(const ngtcp2_conn* conn) {
  return conn->cstat.pto_count;
}

uint64_t quicedge_bytes_lost(const ngtcp2_conn* conn) {
  return conn->cstat.bytes_lost;
}

void quicedge_lower_path_mtu(ngtcp2_conn* conn, size_t size) {
  ngtcp2_conn_stop_pmtud(conn);
  conn->dcid.current.max_udp_payload_size = size;
  conn->cstat.max_tx_udp_payload_size = size;
}

// ngtcp2 starts a search itself when a path validation ends, and asserts that none is running.
int quicedge_search_path_mtu(ngtcp2_conn* conn) {
  return conn->pv == NULL && (conn->pmtud != NULL || ngtcp2_conn_start_pmtud(conn) == 0);
}

#endif
