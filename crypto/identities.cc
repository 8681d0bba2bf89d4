#include "crypto/identities.h"

namespace quicedge::crypto {

const Certificate& Identity::choose(wire::Bytes signature_schemes) const {
  for (const auto& certificate : certificates) {
    if (certificate->can_sign_for(signature_schemes)) return *certificate;
  }
  return *certificates.front();
}

bool Identities::add(const std::string& pattern, std::shared_ptr<const Certificate> certificate,
                     std::shared_ptr<const ClientTrust> client_trust) {
  std::optional<size_t>& index = indices_[pattern];
  if (!index) {
    identities_.push_back({pattern});
    index = identities_.size() - 1;
  }
  Identity& identity = identities_[*index];
  identity.certificates.push_back(std::move(certificate));
  std::ranges::stable_partition(identity.certificates, [](auto& each) { return !each->is_rsa(); });

  if (!client_trust) return true;
  any_client_trust_ = true;
  if (identity.client_trust) return identity.trust_fingerprint() == client_trust->fingerprint();
  identity.client_trust = std::move(client_trust);
  return true;
}

const Identity* Identities::find(std::string_view canonical_name) const {
  if (identities_.empty()) return nullptr;
  const auto* index = indices_.find(canonical_name);
  return &identities_[index != nullptr ? **index : 0];
}

}  // namespace quicedge::crypto
