// ngtcp2 counts a PATH_CHALLENGE or PATH_RESPONSE packet as in flight, but sets no probe timer for
// it. If such packets are lost and fill the congestion window, as they easily do after a migration,
// nothing is sent that could be acknowledged and the connection stalls for ever. Its public
// interface has no way out, so these two functions reach into its state.
#pragma once

#include <ngtcp2/ngtcp2.h>

#ifdef __cplusplus
extern "C" {
#endif

// Whether the congestion window is full and no loss timer is set.
int quicedge_is_stalled(const ngtcp2_conn* conn);
// Lets one packet exceed the window, as a probe timeout would (RFC 9002 §7.5).
void quicedge_allow_probe(ngtcp2_conn* conn);

#ifdef __cplusplus
}
#endif
