#pragma once

#include <algorithm>
#include <boost/unordered/unordered_flat_map.hpp>
#include <string>
#include <string_view>

namespace quicedge::wire {

// Values by host pattern. Routes and certificates both match through it, so that a wildcard that
// asks for client certificates covers exactly what the same wildcard routes.
//
// A pattern is a canonical name, "*." and a name, or "*". A wildcard spans any number of labels.
template <typename Value>
class HostMap {
 public:
  // Adds the pattern if it is new. That may move the other values.
  Value& operator[](const std::string& pattern) {
    if (pattern == "*") return wildcards_[""];
    if (pattern.starts_with("*.")) return wildcards_[pattern.substr(1)];
    return names_[pattern];
  }

  // Returns the most specific value whose pattern matches `host` and for which `accept` returns
  // true, or null. The exact name comes first, then the longest wildcard, and last "*".
  template <typename Accept>
  const Value* find(std::string_view host, Accept accept) const {
    const auto find_in = [&](const Map& map, std::string_view key) -> const Value* {
      const auto found = map.find(key);
      return found != map.end() && accept(found->second) ? &found->second : nullptr;
    };
    const Value* value = names_.empty() ? nullptr : find_in(names_, host);
    if (value != nullptr || wildcards_.empty()) return value;
    // Only suffixes as short as a DNS name are tried, which bounds the cost of an overlong host.
    const size_t first = std::max<size_t>(host.size(), 255) - 254;
    for (size_t dot = host.find('.', first); dot != host.npos; dot = host.find('.', dot + 1)) {
      if (const Value* match = find_in(wildcards_, host.substr(dot))) return match;
    }
    return find_in(wildcards_, "");
  }
  const Value* find(std::string_view host) const {
    return find(host, [](const Value&) { return true; });
  }

 private:
  struct Hash : std::hash<std::string_view> {
    using is_transparent = void;
  };
  using Map = boost::unordered_flat_map<std::string, Value, Hash, std::equal_to<>>;

  Map names_;
  Map wildcards_;  // by what follows the "*"
};

}  // namespace quicedge::wire
