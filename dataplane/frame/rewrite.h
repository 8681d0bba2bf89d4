// Rewrites a received datagram's headers in place, for forwarding. Both functions take a frame that
// the parser found valid and that has headroom for the longest headers, and return the new frame.
#pragma once

#include "dataplane/frame/builder.h"

namespace quicedge::dataplane {

// For direct server return: a new Ethernet header, and nothing else.
wire::MutableBytes redirect_frame(uint8_t* frame, wire::MutableBytes payload,
                                  const wire::MacAddress& source, const wire::Hop& to);

// For NAT: new addresses and ports, of either family.
wire::MutableBytes translate_frame(uint8_t* frame, wire::MutableBytes payload,
                                   const wire::MacAddress& source, const wire::Path& to,
                                   wire::Ecn ecn);

}  // namespace quicedge::dataplane
