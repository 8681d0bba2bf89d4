#include "engine/peer.h"

#include "wire/host_name.h"

namespace quicedge::engine {

ClientAuth check_client_auth(const Peer& peer, const crypto::Identities& identities,
                             std::string_view authority) {
  if (!identities.asks_for_client_certificates()) return ClientAuth::not_required;
  const std::string host = wire::canonical_host(authority);
  const crypto::Identity* identity = identities.find(host);
  if (!identity->client_trust) return ClientAuth::not_required;
  const bool made_for_host =
      peer.server_name.empty() ? identity == identities.find(peer.local) : host == peer.server_name;
  if (made_for_host && identity->trust_fingerprint() == peer.trust) return ClientAuth::checked;
  return ClientAuth::wrong_connection;
}

}  // namespace quicedge::engine
