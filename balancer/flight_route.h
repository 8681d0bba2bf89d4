#pragma once

#include "balancer/route_table.h"
#include "negotiation/client_hello.h"
#include "wire/host_name.h"

namespace quicedge::balancer {

// Why a whole first flight has nowhere to go, if it has not. HTTP/3 for a name without a route is
// let in, so that its requests can be told 421.
inline std::optional<negotiation::Refusal> check_route(const RouteTable& routes,
                                                       const negotiation::ClientHello& hello) {
  const auto match =
      routes.match_connection(wire::canonical_host(hello.server_name.value_or("")), hello.alpn);
  if (match.kind != RouteTable::ConnectionMatch::Kind::passthrough &&
      std::ranges::count(hello.alpn, "h3") == 0) {
    return negotiation::Refusal{wire::TransportError::tls_no_application_protocol,
                                "no application protocol is in common"};
  }
  return std::nullopt;
}

}  // namespace quicedge::balancer
