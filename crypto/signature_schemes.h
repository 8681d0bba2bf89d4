#pragma once

#include <openssl/ssl.h>

#include <array>

namespace quicedge::crypto {

// Lets the peer sign with any key that quicedge itself may serve with. This is BoringSSL's own
// list, with P-521 and Ed25519 added. Returns false if there is no memory.
inline bool accept_all_key_types(SSL* tls) {
  static constexpr auto kSchemes = std::to_array<uint16_t>(
      {SSL_SIGN_ECDSA_SECP256R1_SHA256, SSL_SIGN_RSA_PSS_RSAE_SHA256, SSL_SIGN_RSA_PKCS1_SHA256,
       SSL_SIGN_ECDSA_SECP384R1_SHA384, SSL_SIGN_RSA_PSS_RSAE_SHA384, SSL_SIGN_RSA_PKCS1_SHA384,
       SSL_SIGN_ECDSA_SECP521R1_SHA512, SSL_SIGN_RSA_PSS_RSAE_SHA512, SSL_SIGN_RSA_PKCS1_SHA512,
       SSL_SIGN_ED25519, SSL_SIGN_RSA_PKCS1_SHA1});
  return SSL_set_verify_algorithm_prefs(tls, kSchemes.data(), kSchemes.size()) == 1;
}

}  // namespace quicedge::crypto
