#pragma once

#include <cstdint>
#include <string>

namespace quicedge::wire {

// The name that the RFCs give to the code in a CONNECTION_CLOSE frame, or else the code in hex.
// A TLS alert is "CRYPTO_ERROR (certificate_expired)", for example.
std::string transport_error_name(uint64_t code);
std::string http3_error_name(uint64_t code);

// RFC 9001 §4.8.
constexpr bool is_tls_alert(uint64_t transport_error) {
  return transport_error >> 8 == 1;
}

}  // namespace quicedge::wire
