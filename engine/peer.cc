#include "engine/peer.h"

#include "wire/host_name.h"

namespace quicedge::engine {
namespace {

// Whether a handshake for `host` would have got a certificate that the peer's has (RFC 9114 §3.3).
bool has_certificate_for(const Peer& peer, const TlsSettings& tls, std::string_view host) {
  const crypto::Identity* own = tls.identity_for(peer.server_name, peer.local);
  const crypto::Identity* wanted = tls.identities.find_strictly(host);
  return own != nullptr && wanted != nullptr &&
         std::ranges::find_first_of(own->certificates, wanted->certificates) !=
             own->certificates.end();
}

}  // namespace

ClientAuth check_client_auth(const Peer& peer, const TlsSettings& tls, std::string_view authority) {
  const crypto::Identities& identities = tls.identities;
  if (!tls.strict_sni && !identities.asks_for_client_certificates())
    return ClientAuth::not_required;
  const std::string host = wire::canonical_host(authority);
  if (tls.strict_sni && !has_certificate_for(peer, tls, host)) return ClientAuth::wrong_connection;
  const crypto::Identity* identity = identities.find(host);
  if (!identity->client_trust) return ClientAuth::not_required;
  const bool made_for_host =
      peer.server_name.empty() ? identity == identities.find(peer.local) : host == peer.server_name;
  if (made_for_host && identity->trust_fingerprint() == peer.trust) return ClientAuth::checked;
  return ClientAuth::wrong_connection;
}

}  // namespace quicedge::engine
