#include "balancer/route_table.h"

#include <numeric>

#include "balancer/path.h"
#include "wire/alpn.h"

namespace quicedge::balancer {
namespace {

bool is_under(std::string_view path, std::string_view prefix) {
  return path.starts_with(prefix) &&
         (prefix.ends_with('/') || path.size() == prefix.size() || path[prefix.size()] == '/');
}

}  // namespace

RouteTable::RouteTable(std::vector<Route> routes) : routes_(std::move(routes)) {
  std::vector<size_t> order(routes_.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](size_t index) {
    return std::pair(-std::ssize(routes_[index].path_prefix), index);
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

RouteTable::RequestMatch RouteTable::match_request(std::string_view host,
                                                   std::string_view target) const {
  const Site* site = nullptr;
  sites_.find(host, [&](const Site& candidate) {
    const Route* serving = route_for(candidate, wire::kAlpnHttp3);
    if (serving == nullptr) serving = route_for_any_protocol(candidate);
    // A host that is passed through is not served here, whichever connection asks for it.
    if (serving != nullptr && !serving->passthrough) site = &candidate;
    return serving != nullptr;
  });
  if (site == nullptr) return {};

  RequestMatch match{.host_known = true, .path_decides = routes_[site->front()].path_prefix != "/"};
  std::string normalized;
  std::string_view path = match.path_decides ? target.substr(0, target.find('?')) : "/";
  if (!is_normal_path(path)) path = normalized = normalize_path(path);
  for (const size_t index : *site) {
    const Route& route = routes_[index];
    if (route.passthrough || !is_under(path, route.path_prefix)) continue;
    match.route = &route;
    break;
  }
  return match;
}

}  // namespace quicedge::balancer
