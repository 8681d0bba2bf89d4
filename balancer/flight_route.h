#pragma once

#include "balancer/route_table.h"
#include "negotiation/listener.h"
#include "wire/host_name.h"

namespace quicedge::balancer {

// The pool that takes this connection whole, if any does.
inline std::optional<size_t> passthrough_pool(const RouteTable& routes,
                                              const negotiation::ClientHello& hello) {
  const auto match =
      routes.match_connection(wire::canonical_host(hello.server_name.value_or("")), hello.alpn);
  const bool passed = match.kind == RouteTable::ConnectionMatch::Kind::passthrough;
  return passed ? match.route->pool : std::nullopt;
}

// Tells a listener what each route's servers can follow. `takes_retry` is by pool; `routes` must
// last until the next call.
inline void share_routes(const RouteTable& routes, const std::vector<bool>& takes_retry,
                         negotiation::Listener& listener) {
  const auto passes = [](const Route& route) { return route.passthrough; };
  const auto bars_retry = [&](const Route& route) {
    return route.passthrough && !takes_retry[*route.pool];
  };
  if (std::ranges::none_of(routes.routes(), passes)) return listener.set_routing(nullptr, true);
  listener.set_routing(
      [&routes, takes_retry](const negotiation::ClientHello& hello) {
        const auto pool = passthrough_pool(routes, hello);
        return negotiation::Latitude{.conversion = !pool, .retry = !pool || takes_retry[*pool]};
      },
      std::ranges::none_of(routes.routes(), bars_retry));
}

// Why a whole first flight has nowhere to go, if it has not. HTTP/3 for a name without a route is
// let in, so that its requests can be told 421.
inline std::optional<negotiation::Refusal> check_route(const RouteTable& routes,
                                                       const negotiation::ClientHello& hello) {
  if (std::ranges::count(hello.alpn, "h3") == 0 && !passthrough_pool(routes, hello)) {
    return negotiation::Refusal{wire::TransportError::tls_no_application_protocol,
                                "no application protocol is in common"};
  }
  return std::nullopt;
}

}  // namespace quicedge::balancer
