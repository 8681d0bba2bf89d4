#pragma once

#include <algorithm>
#include <boost/unordered/unordered_flat_map.hpp>
#include <functional>
#include <string_view>

#include "balancer/route.h"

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
    visit_sites(server_name, [&](const Site& site) {
      for (const auto& protocol : alpn) {
        if (found == nullptr) found = speaker_of(site, protocol);
      }
      if (found == nullptr) found = speaker_of_all(site);
      return found != nullptr;
    });
    if (found == nullptr) return {};
    using enum ConnectionMatch::Kind;
    return {found->passthrough ? passthrough : terminate, found};
  }

  // `host` is canonical; `target` is the request's, with any query. The longest prefix of whole
  // segments wins, among the routes of the one most specific host.
  RequestMatch match_request(std::string_view host, std::string_view target) const;

 private:
  // The routes of one host pattern as indices, the longest prefix first.
  using Site = std::vector<size_t>;
  struct Hash : std::hash<std::string_view> {
    using is_transparent = void;
  };
  using Sites = boost::unordered_flat_map<std::string, Site, Hash, std::equal_to<>>;

  // From the most specific to the least, until `visit` returns true.
  template <typename Visit>
  void visit_sites(std::string_view host, Visit visit) const {
    const auto visit_in = [&](const Sites& sites, std::string_view key) {
      if (sites.empty()) return false;
      const auto site = sites.find(key);
      return site != sites.end() && visit(site->second);
    };
    if (visit_in(exact_, host)) return;
    // No name is longer than this, so a host of very many labels costs no more than a real one.
    const size_t first = std::max<size_t>(host.size(), 255) - 254;
    for (size_t dot = host.find('.', first); dot != host.npos; dot = host.find('.', dot + 1)) {
      if (visit_in(wildcard_, host.substr(dot + 1))) return;
    }
    visit(any_);
  }
  const Route* speaker_of(const Site& site, std::string_view protocol) const;
  const Route* speaker_of_all(const Site& site) const;

  std::vector<Route> routes_;
  Sites exact_;
  Sites wildcard_;  // by what follows "*."
  Site any_;
};

}  // namespace quicedge::balancer
