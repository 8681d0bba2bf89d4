#pragma once

#include <map>

#include "crypto/ech.h"
#include "crypto/identities.h"

namespace quicedge::engine {

struct TlsSettings {
  crypto::Identities identities;
  // By name, while an authority checks it with TLS-ALPN-01 (RFC 8737).
  std::map<std::string, std::shared_ptr<const crypto::Certificate>> acme_challenges;
  std::shared_ptr<const crypto::EchKeys> ech_keys;  // null without ECH
  bool compress_certificates = true;
  bool strict_sni = false;
  bool tickets = true;
  bool early_data = false;
  base::Duration ticket_lifetime = std::chrono::hours(24);
  // Half of what AES-GCM allows (RFC 9001 §6.6).
  uint64_t packets_per_key = uint64_t{1} << 22;

  // For a client's canonical SNI, which may be empty, at a listener's address. Null if the
  // handshake is to be refused.
  const crypto::Identity* identity_for(std::string_view name, const wire::IpAddress& local) const {
    if (!strict_sni) return name.empty() ? identities.find(local) : identities.find(name);
    return name.empty() ? identities.find_strictly(local) : identities.find_strictly(name);
  }
};

}  // namespace quicedge::engine
