#pragma once

#include "negotiation/listener.h"
#include "wire/tracer.h"

namespace quicedge::edge {

// Tells a trace what the listener has made of a datagram. `first_bytes` is a copy of its start,
// since a reply may have overwritten it.
void trace_verdict(wire::Tracer& tracer, const wire::Path& path, wire::Bytes first_bytes,
                   const negotiation::Verdict& verdict);

// The same for a flight that the listener has accepted, and that is refused after all.
void trace_refusal(wire::Tracer& tracer, const negotiation::FirstFlight& flight,
                   const negotiation::Refusal& refusal);

}  // namespace quicedge::edge
