// Certificates and keys from PEM text. Each factory throws std::invalid_argument with a sentence
// for the operator, so an object that exists is usable.
#pragma once

#include <openssl/base.h>

#include <array>
#include <memory>
#include <stdexcept>

#include "base/instant.h"
#include "crypto/compressed_chain.h"
#include "wire/address.h"

namespace quicedge::crypto {

// A chain, leaf first, with the leaf's private key.
class Certificate {
 public:
  // Thrown if the error is in the key, not in the chain.
  struct KeyError : std::invalid_argument {
    using std::invalid_argument::invalid_argument;
  };

  // Either text may also contain other PEM blocks, so both may be the same file.
  static std::shared_ptr<const Certificate> from_pem(std::string_view chain, std::string_view key);
  ~Certificate();

  // The leaf's DNS names, or else its common name, in lower case.
  const std::vector<std::string>& names() const { return names_; }
  const std::vector<wire::IpAddress>& addresses() const { return addresses_; }
  base::WallTime not_before() const { return not_before_; }
  // The earliest expiry time in the chain.
  base::WallTime not_after() const { return not_after_; }
  // Reasons why some clients will refuse it, each with what to do.
  const std::vector<std::string_view>& flaws() const { return flaws_; }
  // How an ACME server knows it (RFC 9773 §4.1). Empty if it names no key of its authority.
  const std::string& renewal_id() const { return renewal_id_; }
  bool is_rsa() const;
  // `schemes` is the list in a client's signature_algorithms.
  bool can_sign_for(wire::Bytes schemes) const;
  bool install(SSL* tls) const;
  bool install(SSL_CTX* context) const;
  const CompressedChain& compressed() const { return compressed_; }

 private:
  Certificate() = default;
  void check_usable(X509* leaf);

  std::vector<CRYPTO_BUFFER*> chain_;  // owned; raw pointers because BoringSSL takes an array
  CompressedChain compressed_;
  std::shared_ptr<EVP_PKEY> key_;
  std::vector<uint16_t> schemes_;
  std::vector<std::string> names_;
  std::vector<wire::IpAddress> addresses_;
  std::vector<std::string_view> flaws_;
  std::string renewal_id_;
  base::WallTime not_before_;
  base::WallTime not_after_ = base::WallTime::max();
};

// The subject of a certificate in DER, as RFC 4514 writes it, in ASCII. Empty if there is none.
std::string subject_of(wire::Bytes certificate);

// The CAs whose client certificates a server name accepts, and whether it requires a certificate.
class ClientTrust {
 public:
  using Fingerprint = std::array<uint8_t, 32>;

  static std::shared_ptr<const ClientTrust> from_pem(std::string_view authorities, bool required);

  // Equal for two objects that accept the same clients. Never all zeros.
  const Fingerprint& fingerprint() const { return fingerprint_; }
  bool install(SSL* tls) const;

 private:
  ClientTrust() = default;

  std::shared_ptr<X509_STORE> store_;
  std::vector<std::shared_ptr<CRYPTO_BUFFER>> subjects_;
  bool required_ = false;
  Fingerprint fingerprint_{};
};

}  // namespace quicedge::crypto
