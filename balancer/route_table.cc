#include "balancer/route_table.h"

#include <numeric>
#include <utility>

#include "wire/alpn.h"

namespace quicedge::balancer {

RouteTable::RouteTable(std::vector<Route> routes) : routes_(std::move(routes)) {
  std::vector<size_t> order(routes_.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::sort(order, {}, [&](size_t index) {
    const Route& route = routes_[index];
    const auto conditions =
        std::ssize(route.conditions.headers) + !route.conditions.methods.empty();
    return std::tuple(!route.exact_path, -std::ssize(route.path_prefix),
                      std::string_view(route.path_prefix), -conditions, index);
  });
  for (const size_t index : order) {
    if (routes_[index].hosts.empty()) add(sites_["*"], index);
    for (const std::string& host : routes_[index].hosts) add(sites_[host], index);
  }
}

void RouteTable::add(Site& site, size_t index) const {
  site.by_path.push_back(index);
  const std::vector<std::string>& alpn = routes_[index].alpn;
  const auto is_new = [&](const std::string& name) { return route_for(site, name) == nullptr; };
  if (std::ranges::any_of(alpn, is_new)) site.with_alpn.push_back(index);
  if (alpn.empty() && !site.any_protocol) site.any_protocol = index;
}

// Of the prefixes with one length, only one can match. So a host may have thousands.
RouteTable::Indices RouteTable::take_candidates(Indices& rest, std::string_view path) const {
  constexpr size_t kFew = 8;
  if (rest.size() <= kFew) return std::exchange(rest, {});
  const Route& first = routes_[rest.front()];
  const auto end = std::ranges::partition_point(rest, [&](size_t index) {
    const Route& route = routes_[index];
    return route.exact_path == first.exact_path &&
           route.path_prefix.size() == first.path_prefix.size();
  });
  const auto found = std::ranges::equal_range(
      rest.begin(), end, path.substr(0, first.path_prefix.size()), {},
      [&](size_t index) { return std::string_view(routes_[index].path_prefix); });
  rest = {end, rest.end()};
  return {found.begin(), found.end()};
}

const Route* RouteTable::route_for(const Site& site, std::string_view protocol) const {
  for (const size_t index : site.with_alpn) {
    const Route& route = routes_[index];
    if (std::ranges::find(route.alpn, protocol) != route.alpn.end()) return &route;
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
