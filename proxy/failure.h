#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace quicedge::proxy {

// Why a request, or one attempt at it, failed.
enum class Failure : uint8_t {
  no_server,
  no_resources,
  connect_failed,
  connect_timeout,
  tls_failed,
  closed,
  bad_response,
  not_upgraded,
  server_timeout,
  client_timeout,
  bad_request_body,
  body_too_large,
  stream_reset,
  queue_full,
  queue_timeout,
};

struct FailureSpec {
  std::string_view name;  // in metrics and the access log
  unsigned status;
  bool blames_server;
};

inline constexpr std::array<FailureSpec, 15> kFailures = {{
    {"no_server", 503, false},
    {"no_resources", 503, false},
    {"connect_failed", 502, true},
    {"connect_timeout", 504, true},
    {"tls_failed", 502, true},
    {"closed", 502, true},
    {"bad_response", 502, true},
    {"not_upgraded", 502, false},
    {"server_timeout", 504, true},
    {"client_timeout", 408, false},
    {"bad_request_body", 400, false},
    {"body_too_large", 413, false},
    // A client can provoke it, and must not be able to get the server ejected that way.
    {"stream_reset", 502, false},
    {"queue_full", 503, false},
    {"queue_timeout", 503, false},
}};

constexpr const FailureSpec& spec_of(Failure failure) {
  return kFailures[static_cast<size_t>(failure)];
}

}  // namespace quicedge::proxy
