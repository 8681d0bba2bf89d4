// Encrypted ClientHello (RFC 9849): the server's keys, and their files (RFC 9934).
#pragma once

#include <openssl/base.h>

#include <bitset>
#include <memory>

#include "wire/bytes.h"

namespace quicedge::crypto {

// One private key, and the public configuration that clients get for it from DNS.
class EchKey {
 public:
  // These two throw std::invalid_argument with a sentence for the operator.
  // `public_name` is the name that an observer sees in place of the real one.
  static std::string generate_pem(const std::string& public_name);
  static EchKey from_pem(std::string_view pem);

  const std::string& public_name() const { return public_name_; }
  // An ECHConfigList, as in the `ech` parameter of an HTTPS record.
  wire::Bytes config_list() const { return config_list_; }

 private:
  friend class EchKeys;
  EchKey() = default;

  std::shared_ptr<EVP_HPKE_KEY> key_;
  wire::Buffer config_list_;
  std::vector<wire::Buffer> configs_;  // those in the list that are for this key
  std::string public_name_;
};

// The keys that a server accepts. A client that has none of them is given the first.
class EchKeys {
 public:
  explicit EchKeys(std::span<const EchKey> keys);

  bool has_config_id(uint8_t id) const { return config_ids_[id]; }
  // Throws std::bad_alloc.
  void install(SSL_CTX* context) const;

 private:
  std::shared_ptr<SSL_ECH_KEYS> keys_;
  std::bitset<256> config_ids_;
};

// Decrypts QUIC's ClientHellos before any connection exists, so that the inner one can be routed.
// It belongs to one thread.
class EchDecrypter {
 public:
  explicit EchDecrypter(std::shared_ptr<const EchKeys> keys);

  // A browser that knows no key sends a random ID (RFC 9849 §6.2), which should cost us nothing.
  bool may_have_key(uint8_t config_id) const { return keys_->has_config_id(config_id); }
  // Takes a whole handshake message, and returns the inner one. Empty if no key decrypts it.
  wire::Buffer decrypt(wire::Bytes client_hello) const;

 private:
  std::shared_ptr<const EchKeys> keys_;
  std::shared_ptr<SSL_CTX> context_;
};

}  // namespace quicedge::crypto
