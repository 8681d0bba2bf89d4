#include "wire/version.h"

#include <fmt/core.h>

#include <charconv>

namespace quicedge::wire {

std::string to_hex(Version version) {
  return fmt::format("{:#010x}", static_cast<uint32_t>(version));
}

std::string to_string(Version version) {
  const VersionSpec* spec = find_version(version);
  return spec != nullptr ? std::string(spec->name) : to_hex(version);
}

std::string to_string(std::span<const Version> versions) {
  std::string text;
  for (Version version : versions) text += (text.empty() ? "" : ", ") + to_string(version);
  return text.empty() ? "none" : text;
}

std::optional<Version> parse_version(std::string_view text) {
  if (text.starts_with("0x") || text.starts_with("0X")) {
    uint32_t number = 0;
    const auto [end, error] = std::from_chars(text.begin() + 2, text.end(), number, 16);
    if (error != std::errc{} || end != text.end()) return std::nullopt;
    return Version{number};
  }
  if (text.starts_with('v') || text.starts_with('V')) text.remove_prefix(1);
  for (const VersionSpec& spec : kVersions) {
    if (spec.name.substr(1) == text) return spec.version;
  }
  return std::nullopt;
}

}  // namespace quicedge::wire
