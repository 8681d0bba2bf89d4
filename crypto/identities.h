#pragma once

#include <map>

#include "crypto/certificate.h"
#include "wire/host_map.h"

namespace quicedge::crypto {

// A server name's certificates, and its policy for client certificates.
struct Identity {
  std::string pattern;
  std::vector<std::shared_ptr<const Certificate>> certificates;  // RSA, the slowest, comes last
  std::shared_ptr<const ClientTrust> client_trust;               // null: no client certificates

  // The first certificate whose signature the client can verify, or null.
  const Certificate* choose(wire::Bytes signature_schemes) const;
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
  // For clients without SNI. Call it after add(). An address keeps its first ClientTrust.
  void add_addresses(const std::shared_ptr<const Certificate>& certificate,
                     const std::shared_ptr<const ClientTrust>& client_trust);

  // Puts certificates in the place of others, wherever those are served.
  void replace(
      const std::map<const Certificate*, std::shared_ptr<const Certificate>>& replacements);

  // The exact name, else the longest wildcard, else "*", else the first pattern that was added.
  // Null only if there are none.
  const Identity* find(std::string_view canonical_name) const;
  // For a client without SNI: the one for the address that it has connected to, else the default.
  const Identity* find(const wire::IpAddress& local) const;
  // The same two without the default. `host` is a canonical name, or an address as in a URL.
  const Identity* find_strictly(std::string_view host) const;
  const Identity* find_strictly(const wire::IpAddress& local) const;
  // For a client that can verify none of its name's certificates: a wildcard's that it can, or
  // null.
  const Certificate* find_fallback(std::string_view canonical_name,
                                   wire::Bytes signature_schemes) const;

  bool asks_for_client_certificates() const { return any_client_trust_; }
  const std::vector<Identity>& all() const { return identities_; }

 private:
  const Identity* find_pattern(std::string_view pattern) const;

  std::vector<Identity> identities_;  // in the order in which they were added
  wire::HostMap<std::optional<size_t>> indices_;
  bool any_client_trust_ = false;
};

}  // namespace quicedge::crypto
