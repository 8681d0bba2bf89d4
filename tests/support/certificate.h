#pragma once

#include <openssl/ec_key.h>
#include <openssl/pem.h>

#include "crypto/certificate.h"

namespace quicedge::testing {

// Self-signed, and longer by `padding` bytes.
inline std::shared_ptr<const crypto::Certificate> make_certificate(EVP_PKEY* key, size_t padding) {
  const bssl::UniquePtr<X509> certificate(X509_new());
  X509_gmtime_adj(X509_getm_notBefore(certificate.get()), 0);
  X509_gmtime_adj(X509_getm_notAfter(certificate.get()), 3600);
  X509_set_pubkey(certificate.get(), key);
  if (padding > 0) {
    const std::string name(padding, 'x');
    X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate.get()), NID_description,
                               V_ASN1_UTF8STRING, wire::as_bytes(name).data(), padding, -1, 0);
  }
  X509_sign(certificate.get(), key, EVP_PKEY_id(key) == EVP_PKEY_ED25519 ? nullptr : EVP_sha256());

  const bssl::UniquePtr<BIO> file(BIO_new(BIO_s_mem()));
  PEM_write_bio_X509(file.get(), certificate.get());
  PEM_write_bio_PrivateKey(file.get(), key, nullptr, nullptr, 0, nullptr, nullptr);
  const uint8_t* data = nullptr;
  size_t size = 0;
  BIO_mem_contents(file.get(), &data, &size);
  return crypto::Certificate::from_pem(wire::as_text({data, size}), wire::as_text({data, size}));
}

// On P-256.
inline std::shared_ptr<const crypto::Certificate> make_certificate() {
  EC_KEY* curve_key = EC_KEY_new_by_curve_name(NID_X9_62_prime256v1);
  EC_KEY_generate_key(curve_key);
  const bssl::UniquePtr<EVP_PKEY> key(EVP_PKEY_new());
  EVP_PKEY_assign_EC_KEY(key.get(), curve_key);

  return make_certificate(key.get(), 0);
}

}  // namespace quicedge::testing
