// Datagrams that a load balancer sends on with a PROXY header before each.
#pragma once

#include "dataplane/service.h"

namespace quicedge::edge {

struct TrustedProxies {
  wire::Endpoint listener;
  wire::PrefixSet senders;
};

// Takes the header off each datagram from a trusted sender, and makes the client that it names the
// path's remote end. One without a header is dropped: the protocol forbids guessing. Returns how
// many had one.
size_t take_proxy_headers(std::span<const TrustedProxies> trusted,
                          std::span<dataplane::Arrival> burst, wire::DropCounters& drops);

}  // namespace quicedge::edge
