#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "balancer/template.h"
#include "base/instant.h"
#include "wire/access_list.h"

namespace quicedge::balancer {

// Names are in lower case. A header that is set or formatted replaces all others of its name.
struct HeaderEdits {
  std::vector<std::pair<std::string, std::string>> set;
  std::vector<std::string> remove;
  std::vector<std::pair<std::string, Template>> format;

  bool empty() const { return set.empty() && remove.empty() && format.empty(); }
  // Whether a header of this name is removed or replaced.
  bool affects(std::string_view name) const {
    const auto has_name = [&](const auto& field) { return field.first == name; };
    return std::ranges::find(remove, name) != remove.end() || std::ranges::any_of(set, has_name) ||
           std::ranges::any_of(format, has_name);
  }
};

// For each client: `requests` in each `per`, of which `burst` may come at once.
struct RateLimit {
  uint64_t requests = 1;
  base::Duration per = std::chrono::seconds(1);
  uint64_t burst = 1;
};

enum class Coding : uint8_t { gzip, brotli, zstd };

struct Compression {
  std::vector<Coding> codings = {Coding::zstd, Coding::brotli,
                                 Coding::gzip};  // the preferred first
  // Media types in lower case. One "*" in each stands for any text.
  std::vector<std::string> types = {"text/*",           "*+json",          "*+xml",
                                    "application/json", "application/xml", "application/javascript",
                                    "application/wasm", "font/otf",        "font/ttf"};
  uint64_t min_size = 1024;
};

// The operator's body for one of the edge's own answers.
struct ErrorPage {
  std::string type;
  std::string body;
};

// What a route does to its requests besides sending them somewhere.
struct Rules {
  wire::AccessList access;
  std::optional<RateLimit> rate_limit;
  std::optional<uint64_t> max_body;
  std::optional<Compression> compression;
  HeaderEdits request_headers;
  HeaderEdits response_headers;
  std::map<unsigned, std::shared_ptr<const ErrorPage>> error_pages;  // by status
};

// What a request must have, besides its host and path, to take a route.
struct Conditions {
  std::vector<std::string> methods;  // in upper case; empty for all
  // For each name, in lower case, a header with one of these values.
  std::map<std::string, std::vector<std::string>> headers;

  bool empty() const { return methods.empty() && headers.empty(); }
  auto operator<=>(const Conditions&) const = default;
};

struct FixedResponse {
  unsigned status = 200;
  std::string body;
  std::optional<Template> location;  // of a redirect
};

struct Route {
  std::string name;  // for logs and metrics; unique

  // Canonical names, or "*." before one. Empty matches every host.
  std::vector<std::string> hosts;
  // As normalize_path() gives it.
  std::string path_prefix = "/";
  bool exact_path = false;  // only that path matches, and none under it
  Conditions conditions;
  // Empty matches every protocol, which only a passthrough route can serve.
  std::vector<std::string> alpn = {"h3"};

  // An index into the pools. Without one, the route answers with `respond`.
  std::optional<size_t> pool;
  bool passthrough = false;  // the pool takes the QUIC connection, not its requests
  FixedResponse respond;
  std::optional<std::string> replace_prefix;

  Rules rules;
};

}  // namespace quicedge::balancer
