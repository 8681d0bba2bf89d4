#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace quicedge::balancer {

// Names are in lower case. A field that is set replaces all others of its name.
struct HeaderEdits {
  std::vector<std::pair<std::string, std::string>> set;
  std::vector<std::string> remove;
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

  // An index into the pools of its kind. Without one, the route answers with `respond`.
  std::optional<size_t> pool;
  bool passthrough = false;  // the pool takes the QUIC connection, not its requests
  FixedResponse respond;

  HeaderEdits request_headers;
  HeaderEdits response_headers;
};

}  // namespace quicedge::balancer
