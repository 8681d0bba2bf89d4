#pragma once

#include <algorithm>
#include <optional>
#include <set>
#include <string>

namespace quicedge::proxy {

// Answers to HTTP-01 challenges (RFC 8555 §8.3). They follow from the account key alone, so any
// instance with that key can give them, whichever has placed the order.
struct AcmeAnswers {
  std::set<std::string> hosts;
  std::string thumbprint;  // of that key

  std::optional<std::string> answer(const std::string& host, std::string_view path) const {
    constexpr std::string_view kPrefix = "/.well-known/acme-challenge/";
    if (thumbprint.empty() || !path.starts_with(kPrefix) || !hosts.contains(host))
      return std::nullopt;
    const std::string_view token = path.substr(kPrefix.size());
    const auto is_base64url = [](unsigned char c) {
      return std::isalnum(c) || c == '-' || c == '_';
    };
    if (token.empty() || token.size() > 256 || !std::ranges::all_of(token, is_base64url))
      return std::nullopt;
    return std::string(token) + "." + thumbprint;
  }
};

}  // namespace quicedge::proxy
