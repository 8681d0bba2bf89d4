// What quicedge needs of ngtcp2 and its public interface does not offer. These functions reach into
// its state. If they do not compile against some version, they are built to do nothing.
#pragma once

#include <ngtcp2/ngtcp2.h>

#ifdef __cplusplus
extern "C" {
#endif

// ngtcp2 counts a PATH_CHALLENGE or PATH_RESPONSE packet as in flight, but sets no probe timer for
// it. If such packets are lost and fill the congestion window, as they easily do after a migration,
// nothing is sent that could be acknowledged and the connection stalls for ever.

// Whether the congestion window is full and no loss timer is set.
int quicedge_is_stalled(const ngtcp2_conn* conn);
// Lets one packet exceed the window, as a probe timeout would (RFC 9002 §7.5).
void quicedge_allow_probe(ngtcp2_conn* conn);

// Replaces the time at which the pacer allows the next packet, and returns the old one. UINT64_MAX
// is none. ngtcp2 counts that time as a timer, even with nothing left to send.
ngtcp2_tstamp quicedge_exchange_pacing_time(ngtcp2_conn* conn, ngtcp2_tstamp time);

// Each connection would keep buffers to decrypt into, though nothing stays in them between packets.
// Around ngtcp2_conn_read_pkt(), it can borrow `size` bytes instead: at least twice its datagram's.
void quicedge_lend_scratch(ngtcp2_conn* conn, uint8_t* scratch, size_t size);
void quicedge_take_back_scratch(ngtcp2_conn* conn, const uint8_t* scratch);

// The code of the STOP_SENDING frame that has reset a stream, which no callback reports.
uint64_t quicedge_stop_sending_code(ngtcp2_conn* conn, int64_t stream);
// ngtcp2 never closes a peer's unidirectional stream whose first frame is RESET_STREAM, unless the
// stream_reset callback calls this.
void quicedge_let_close(ngtcp2_conn* conn, int64_t stream);

// ngtcp2 raises a path's MTU, but never lowers it.

// Probe timeouts since the last acknowledgement.
size_t quicedge_probe_timeouts(const ngtcp2_conn* conn);
uint64_t quicedge_bytes_lost(const ngtcp2_conn* conn);
// Sends no UDP payload larger than this, which is at least 1,200 bytes.
void quicedge_lower_path_mtu(ngtcp2_conn* conn, size_t size);
// Starts to probe for larger ones. Returns zero if it cannot yet.
int quicedge_search_path_mtu(ngtcp2_conn* conn);

#ifdef __cplusplus
}
#endif
