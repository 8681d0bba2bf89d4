#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace quicedge::balancer {

// Names are in lower case. A field that is set replaces all others of its name.
struct HeaderEdits {
  std::vector<std::pair<std::string, std::string>> set;
  std::vector<std::string> remove;

  bool empty() const { return set.empty() && remove.empty(); }
  // Whether a header of this name is removed or replaced.
  bool affects(std::string_view name) const {
    return std::ranges::find(remove, name) != remove.end() ||
           std::ranges::any_of(set, [&](const auto& field) { return field.first == name; });
  }
};

struct FixedResponse {
  unsigned status = 200;
  std::string body;
};

struct Route {
  // Canonical names, or "*." before one. Empty matches every host.
  std::vector<std::string> hosts;
  // As normalize_path() gives it.
  std::string path_prefix = "/";
  // Empty matches every protocol, which only a passthrough route can serve.
  std::vector<std::string> alpn = {"h3"};

  // An index into the pools. Without one, the route answers with `respond`.
  std::optional<size_t> pool;
  bool passthrough = false;  // the pool takes the QUIC connection, not its requests
  FixedResponse respond;

  HeaderEdits request_headers;
  HeaderEdits response_headers;
};

}  // namespace quicedge::balancer
