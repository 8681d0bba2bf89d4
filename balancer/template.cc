#include "balancer/template.h"

#include <fmt/format.h>
#include <utility>

#include <array>
#include <stdexcept>

#include "wire/bytes.h"

namespace quicedge::balancer {
namespace {

constexpr auto kNames = std::to_array<std::string_view>(
    {"{client_ip}", "{client_port}", "{client_subject}", "{host}", "{method}", "{path}",
     "{protocol}", "{query}", "{request_id}", "{sni}", "{tls_version}"});

Placeholder take_placeholder(std::string_view& text) {
  const std::string_view written = text.substr(0, std::min(text.find('}'), text.size()) + 1);
  const auto* found = std::ranges::find(kNames, written);
  if (found == kNames.end()) {
    throw std::invalid_argument(
        fmt::format("{} is not a placeholder; use {}, or write a plain brace twice",
                    wire::printable(written), fmt::join(kNames, ", ")));
  }
  text.remove_prefix(written.size());
  return static_cast<Placeholder>(found - kNames.begin());
}

}  // namespace

Template Template::parse(std::string_view text) {
  Template parsed;
  std::string literal;
  while (!text.empty()) {
    const bool doubled = text.starts_with("{{") || text.starts_with("}}");
    if (doubled || (text[0] != '{' && text[0] != '}')) {
      literal += text[0];
      text.remove_prefix(doubled ? 2 : 1);
      continue;
    }
    if (!literal.empty()) parsed.parts.emplace_back(std::exchange(literal, {}));
    parsed.parts.emplace_back(take_placeholder(text));
  }
  if (!literal.empty()) parsed.parts.emplace_back(std::move(literal));
  return parsed;
}

bool Template::uses(Placeholder placeholder) const {
  return std::ranges::any_of(parts, [&](const auto& part) {
    const auto* used = std::get_if<Placeholder>(&part);
    return used != nullptr && *used == placeholder;
  });
}

}  // namespace quicedge::balancer
