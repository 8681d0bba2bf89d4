#include "stall.h"

#ifdef QUICEDGE_NO_NGTCP2_INTERNALS

int quicedge_is_stalled(const ngtcp2_conn* conn) {
  (void)conn;
  return 0;
}

void quicedge_allow_probe(ngtcp2_conn* conn) {
  (void)conn;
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

#endif
