#pragma once

#include "crypto/certificate.h"
#include "wire/host_map.h"

namespace quicedge::crypto {

// A server name's certificates, and its policy for client certificates.
struct Identity {
  std::string pattern;
  std::vector<std::shared_ptr<const Certificate>> certificates;  // RSA, the slowest, comes last
  std::shared_ptr<const ClientTrust> client_trust;               // null: no client certificates

  // The first certificate that the client can verify, or the first of all if there is none.
  const Certificate& choose(wire::Bytes signature_schemes) const;
  ClientTrust::Fingerprint trust_fingerprint() const {
    return client_trust ? client_trust->fingerprint() : ClientTrust::Fingerprint{};
  }
};

// Identities by server name.
class Identities {
 public:
  // `pattern` is a name, "*." and a name, or "*". False if it already has another ClientTrust.
  bool add(const std::string& pattern, std::shared_ptr<const Certificate> certificate,
           std::shared_ptr<const ClientTrust> client_trust);

  // The exact name, else the longest wildcard, else "*", else the first pattern that was added.
  // Null only if there are none.
  const Identity* find(std::string_view canonical_name) const;

  bool asks_for_client_certificates() const { return any_client_trust_; }
  const std::vector<Identity>& all() const { return identities_; }

 private:
  std::vector<Identity> identities_;  // in the order in which they were added
  wire::HostMap<std::optional<size_t>> indices_;
  bool any_client_trust_ = false;
};

}  // namespace quicedge::crypto
