// Rewrites a received datagram's headers in place, for forwarding. Each function takes a frame that
// the parser found valid and that has kRewriteHeadroom before it, and returns the new frame.
#pragma once

#include "dataplane/frame/builder.h"
#include "dataplane/service.h"

namespace quicedge::dataplane {

inline constexpr size_t kRewriteHeadroom = 80;

// For direct server return: a new Ethernet header, and nothing else.
wire::MutableBytes redirect_frame(uint8_t* frame, wire::MutableBytes payload,
                                  const wire::MacAddress& source, const wire::Hop& to);

// For NAT: new addresses and ports, of either family. The old ones may go into a PROXY header.
wire::MutableBytes translate_frame(uint8_t* frame, wire::MutableBytes payload,
                                   const wire::MacAddress& source, const wire::Path& to,
                                   wire::Ecn ecn, bool proxy_header = false);

// Puts any IP packet into a tunnel along `outer`: GUE variant 1, or IP in IP if its remote port is
// zero. Its local port is also the IPv6 flow label.
wire::MutableBytes encapsulate_frame(uint8_t* frame, const wire::MacAddress& source,
                                     const wire::Path& outer);

// Whichever of these the arrival's disposition asks for.
inline wire::MutableBytes rewrite_frame(uint8_t* frame, const wire::MacAddress& source,
                                        const Arrival& arrival) {
  switch (arrival.disposition.action) {
    case Disposition::Action::redirect:
      return redirect_frame(frame, arrival.payload, source, arrival.path.hop);
    case Disposition::Action::encapsulate: return encapsulate_frame(frame, source, arrival.path);
    default:
      return translate_frame(frame, arrival.payload, source, arrival.path, arrival.ecn,
                             arrival.disposition.value != 0);
  }
}

}  // namespace quicedge::dataplane
