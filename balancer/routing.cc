#include "balancer/routing.h"

#include "negotiation/listener.h"
#include "wire/alpn.h"
#include "wire/host_name.h"

namespace quicedge::balancer {

Routing::Routing(RoutingSettings settings)
    : routes(std::move(settings.routes)),
      unrouted{.name = "(none)", .rules = std::move(settings.defaults)} {
  for (PoolSettings& pool : settings.pools)
    pools.push_back(std::make_shared<Pool>(std::move(pool)));
}

void Routing::attach_to(negotiation::Listener& listener) const {
  if (std::ranges::none_of(routes.routes(), &Route::passthrough)) {
    return listener.set_router(nullptr, /*all_accept_retry=*/true);
  }
  const auto accepts_retry = [this](const Route& route) {
    return !route.passthrough || pools[*route.pool]->settings().quic.accepts_our_retry();
  };
  listener.set_router(
      [this, accepts_retry](const negotiation::ClientHello& hello) -> negotiation::FlightRoute {
        const auto [kind, route] = routes.match_connection(
            wire::canonical_host(hello.server_name.value_or("")), hello.alpn);
        if (kind != RouteTable::ConnectionMatch::Kind::passthrough) return {};
        return {route->pool,
                {.version_switch = false, .retry = accepts_retry(*route)},
                &route->rules.access};
      },
      std::ranges::all_of(routes.routes(), accepts_retry));
}

std::optional<negotiation::Refusal> check_route(const negotiation::FirstFlight& flight) {
  if (flight.route.passthrough_pool ||
      std::ranges::count(flight.hello.alpn, wire::kAlpnHttp3) > 0) {
    return std::nullopt;
  }
  return negotiation::Refusal{wire::TransportError::tls_no_application_protocol,
                              "no application protocol is in common"};
}

}  // namespace quicedge::balancer
