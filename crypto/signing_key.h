#pragma once

#include <openssl/base.h>

#include <array>
#include <memory>

#include "wire/bytes.h"

namespace quicedge::crypto {

// An ECDSA P-256 key, with what ACME needs of one. All calls may throw std::bad_alloc.
class SigningKey {
 public:
  static SigningKey generate();
  // Null unless the text has such a key.
  static std::optional<SigningKey> from_pem(std::string_view pem);

  std::string to_pem() const;
  // The public point's coordinates.
  std::array<wire::Buffer, 2> public_point() const;
  // ES256 (RFC 7518 §3.4).
  wire::Buffer sign(wire::Bytes message) const;
  // In DER (RFC 2986).
  wire::Buffer certificate_request(const std::vector<std::string>& hosts) const;
  // In PEM, valid for `seconds` from now. With a digest, it answers a TLS-ALPN-01 challenge (RFC
  // 8737 §3).
  std::string self_signed(const std::vector<std::string>& hosts, long seconds,
                          wire::Bytes acme_digest = {}) const;

 private:
  explicit SigningKey(EVP_PKEY* key);

  std::shared_ptr<EVP_PKEY> key_;
};

}  // namespace quicedge::crypto
