// A request's path as routes match it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace quicedge::balancer {

// A fast check that nearly every path passes. If true, normalize_path() would return it unchanged.
bool is_normal_path(std::string_view path);

// Normalizes a path (without its query) as the most lenient known server would: percent-encoding is
// decoded, a backslash is a slash, empty segments and ";parameters" are removed, and dot segments
// are resolved (RFC 3986 §5.2.4).
std::string normalize_path(std::string_view path);

// Resolves the dot segments that normalize_path() would recognize, and leaves the other segments as
// written. Null if `path` has no dot segments.
std::optional<std::string> without_dot_segments(std::string_view path);

// Puts `replacement` in place of `prefix`, and leaves the rest as written, with one slash between
// them. `path` has no dot segments, and is under `prefix` once it is normalized.
std::string replace_prefix(std::string_view path, std::string_view prefix,
                           std::string_view replacement);

}  // namespace quicedge::balancer
