// Host names as routes and certificates match them.
#pragma once

#include <string>
#include <string_view>

namespace quicedge::wire {

// The host of an SNI value or an HTTP authority: lower case, without a port or a final dot.
inline std::string canonical_host(std::string_view name) {
  const size_t colon = name.rfind(':');
  if (colon != std::string_view::npos && !name.ends_with(']')) name = name.substr(0, colon);
  if (name.ends_with('.')) name.remove_suffix(1);
  std::string host(name);
  for (char& c : host) {
    if (c >= 'A' && c <= 'Z') c += 'a' - 'A';
  }
  return host;
}

// Letters, digits, hyphens and underscores, in labels of the lengths that DNS allows.
bool is_host_name(std::string_view name);

}  // namespace quicedge::wire
