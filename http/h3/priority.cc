#include "http/h3/priority.h"

#include <algorithm>

namespace quicedge::http::h3 {
namespace {

// Takes the next member of a dictionary, and returns it without its parameters (RFC 8941 §3.2).
std::string_view take_member(std::string_view& rest) {
  rest.remove_prefix(std::min(rest.find_first_not_of(" \t"), rest.size()));
  const std::string_view member = rest.substr(0, rest.find_first_of(",; \t"));
  size_t end = 0;
  for (bool quoted = false; end < rest.size() && (quoted || rest[end] != ','); ++end) {
    if (rest[end] == '"') quoted = !quoted;
    if (quoted && rest[end] == '\\') ++end;
  }
  rest.remove_prefix(std::min(end + 1, rest.size()));
  return member;
}

}  // namespace

Priority Priority::with(std::string_view dictionary) const {
  Priority priority = *this;
  while (!dictionary.empty()) {
    const std::string_view member = take_member(dictionary);
    if (member == "i" || member == "i=?1" || member == "i=?0") {
      priority.incremental = member != "i=?0";
    } else if (member.size() == 3 && member >= "u=0" && member <= "u=7") {
      priority.urgency = member.back() - '0';
    }
  }
  return priority;
}

}  // namespace quicedge::http::h3
