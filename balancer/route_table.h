#pragma once

#include <span>
#include <string_view>

#include "balancer/path.h"
#include "balancer/route.h"
#include "wire/host_map.h"

namespace quicedge::balancer {

// Finds the route of a connection or a request. The most specific host wins: the exact name, then
// the longest wildcard (which spans any number of labels), then the routes without hosts.
class RouteTable {
 public:
  struct ConnectionMatch {
    enum class Kind : uint8_t { unknown, terminate, passthrough };
    Kind kind = Kind::unknown;
    const Route* route = nullptr;  // null if unknown
  };

  struct RequestMatch {
    const Route* route = nullptr;
    bool host_known = false;    // without a route: 404 if so, else 421
    bool path_decides = false;  // some other path of this host would not take this route
  };

  RouteTable() = default;
  explicit RouteTable(std::vector<Route> routes);

  const std::vector<Route>& routes() const { return routes_; }

  // `server_name` is canonical, and may be empty. `alpn` is any range of strings, in the client's
  // order. A host none of whose routes speaks one of them gives way to a less specific host.
  template <typename Protocols>
  ConnectionMatch match_connection(std::string_view server_name, const Protocols& alpn) const {
    const Route* found = nullptr;
    sites_.find(server_name, [&](const Site& site) {
      for (const auto& protocol : alpn) {
        if (found == nullptr) found = route_for(site, protocol);
      }
      if (found == nullptr) found = route_for_any_protocol(site);
      return found != nullptr;
    });
    if (found == nullptr) return {};
    using enum ConnectionMatch::Kind;
    return {found->passthrough ? passthrough : terminate, found};
  }

  // `host` is canonical; `target` is the request's, with any query; `meets` says whether the
  // request meets a route's Conditions. Among the routes of the one most specific host, an exact
  // path wins, then the longest prefix of whole segments, then the most conditions.
  template <typename Meets>
  RequestMatch match_request(std::string_view host, std::string_view target, Meets meets) const {
    const Site* site = site_for_requests(host);
    if (site == nullptr) return {};
    const Route& first = routes_[site->by_path.front()];
    RequestMatch match{.host_known = true,
                       .path_decides = first.exact_path || first.path_prefix != "/"};
    std::string normalized;
    std::string_view path = match.path_decides ? target.substr(0, target.find('?')) : "/";
    if (!is_normal_path(path)) path = normalized = normalize_path(path);
    for (Indices rest = site->by_path; !rest.empty();) {
      for (const size_t index : take_candidates(rest, path)) {
        const Route& route = routes_[index];
        if (!has_path(route, path) || !(route.conditions.empty() || meets(route.conditions)))
          continue;
        match.route = &route;
        return match;
      }
    }
    return match;
  }

 private:
  using Indices = std::span<const size_t>;  // into routes_
  // The routes of one host pattern.
  struct Site {
    std::vector<size_t> by_path;    // all, in the order in which they are tried
    std::vector<size_t> with_alpn;  // the first for each protocol
    std::optional<size_t> any_protocol;
  };

  void add(Site& site, size_t index) const;
  // Takes some routes from the front of `rest`, and returns those of them that may have this path.
  Indices take_candidates(Indices& rest, std::string_view path) const;
  static bool has_path(const Route& route, std::string_view path);
  const Site* site_for_requests(std::string_view host) const;
  const Route* route_for(const Site& site, std::string_view protocol) const;
  const Route* route_for_any_protocol(const Site& site) const {
    return site.any_protocol ? &routes_[*site.any_protocol] : nullptr;
  }

  std::vector<Route> routes_;
  wire::HostMap<Site> sites_;
};

}  // namespace quicedge::balancer
