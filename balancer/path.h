// A request's path as routes match it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace quicedge::balancer {

// A quick test that nearly every path passes. If so, normalize_path() would give it back.
bool is_normal_path(std::string_view path);

// The loosest reading that a server is known to give a path without its query: percent-encoding
// is decoded, a backslash is a slash, empty segments and ";parameters" count for nothing, and dot
// segments are resolved (RFC 3986 §5.2.4).
std::string normalize_path(std::string_view path);

// `path` with the dot segments of that reading resolved and its other segments as they were
// written; or nothing, if it has none.
std::optional<std::string> without_dot_segments(std::string_view path);

}  // namespace quicedge::balancer
