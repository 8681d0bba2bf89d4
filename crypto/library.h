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

}  // namespace quicedge::crypto
