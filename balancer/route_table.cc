#include "balancer/route_table.h"

#include <numeric>

#include "wire/alpn.h"

namespace quicedge::balancer {

RouteTable::RouteTable(std::vector<Route> routes) : routes_(std::move(routes)) {
  std::vector<size_t> order(routes_.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](size_t index) {
    const Route& route = routes_[index];
    const auto conditions =
        std::ssize(route.conditions.headers) + !route.conditions.methods.empty();
    return std::tuple(!route.exact_path, -std::ssize(route.path_prefix), -conditions, index);
  });
  for (const size_t index : order) {
    if (routes_[index].hosts.empty()) sites_["*"].push_back(index);
    for (const std::string& host : routes_[index].hosts) sites_[host].push_back(index);
  }
}

const Route* RouteTable::route_for(const Site& site, std::string_view protocol) const {
  for (const size_t index : site) {
    const Route& route = routes_[index];
    if (std::ranges::find(route.alpn, protocol) != route.alpn.end()) return &route;
  }
  return nullptr;
}

const Route* RouteTable::route_for_any_protocol(const Site& site) const {
  for (const size_t index : site) {
    if (routes_[index].alpn.empty()) return &routes_[index];
  }
  return nullptr;
}

const RouteTable::Site* RouteTable::site_for_requests(std::string_view host) const {
  const Site* site = nullptr;
  sites_.find(host, [&](const Site& candidate) {
    const Route* serving = route_for(candidate, wire::kAlpnHttp3);
    if (serving == nullptr) serving = route_for_any_protocol(candidate);
    // A host that is passed through is not served here, whichever connection asks for it.
    if (serving != nullptr && !serving->passthrough) site = &candidate;
    return serving != nullptr;
  });
  return site;
}

bool RouteTable::has_path(const Route& route, std::string_view path) {
  const std::string_view prefix = route.path_prefix;
  if (route.passthrough || !path.starts_with(prefix)) return false;
  if (path.size() == prefix.size()) return true;
  return !route.exact_path && (prefix.ends_with('/') || path[prefix.size()] == '/');
}

}  // namespace quicedge::balancer
