#pragma once

#include <openssl/crypto.h>

#include <string>

namespace quicedge::crypto {

// The TLS library that this program was built with. BoringSSL has no release numbers.
inline std::string tls_library() {
  std::string name = OpenSSL_version(OPENSSL_VERSION);
#ifdef BORINGSSL_API_VERSION
  name += " (API version " + std::to_string(BORINGSSL_API_VERSION) + ")";
#endif
  return name;
}

// For SSL_CTX_set1_curves_list().
constexpr const char* key_exchange_groups() {
#ifdef SSL_GROUP_X25519_MLKEM768
  return "X25519MLKEM768:X25519:P-256:P-384";
#else
  return "X25519:P-256:P-384";
#endif
}

}  // namespace quicedge::crypto
