#pragma once

#include "balancer/pool.h"
#include "balancer/route_table.h"
#include "negotiation/refusal.h"

namespace quicedge::negotiation {
class Listener;
struct FirstFlight;
}  // namespace quicedge::negotiation

namespace quicedge::balancer {

// The routes and pools of one configuration. The pools have no members until a PoolSet takes them.
struct Routing {
  Routing() = default;
  // Throws std::runtime_error if a pool's TLS settings cannot be used.
  explicit Routing(RoutingSettings settings);

  // Makes the listener find each flight's route. This object must last until the next such call.
  void attach_to(negotiation::Listener& listener) const;

  RouteTable routes;
  Route unrouted;  // has the defaults, for a request that matches no route
  std::vector<std::shared_ptr<Pool>> pools;  // by Route::pool
};

// Why a flight that the listener has accepted has nowhere to go, if that is so. HTTP/3 for a name
// without a route is let in, so that its requests can get 421.
std::optional<negotiation::Refusal> check_route(const negotiation::FirstFlight& flight);

}  // namespace quicedge::balancer
