// Application protocols by their ALPN identifiers (RFC 7301).
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

namespace quicedge::wire {

// HTTP/3 runs on both QUIC versions (RFC 9369 §7). The drafts' "h3-NN" IDs apply to neither.
inline constexpr std::string_view kAlpnHttp3 = "h3";
inline constexpr std::string_view kAlpnHttp2 = "h2";
inline constexpr std::string_view kAlpnHttp1 = "http/1.1";
inline constexpr std::string_view kAlpnAcme = "acme-tls/1";  // RFC 8737

// This protocol's application error code for a normal close, if we know it.
constexpr std::optional<uint64_t> no_error_code(std::string_view alpn) {
  if (alpn == kAlpnHttp3) return 0x100;  // RFC 9114 §8.1
  return std::nullopt;
}

}  // namespace quicedge::wire
