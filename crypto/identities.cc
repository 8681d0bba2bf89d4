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
  if (identities_.empty() || pattern == "*") fallback_ = pattern;
  Identity& identity = identities_[pattern];
  identity.certificates.push_back(std::move(certificate));
  std::ranges::stable_partition(identity.certificates, [](auto& each) { return !each->is_rsa(); });

  if (!client_trust) return true;
  any_client_trust_ = true;
  if (identity.client_trust) return identity.trust_fingerprint() == client_trust->fingerprint();
  identity.client_trust = std::move(client_trust);
  return true;
}

const Identity* Identities::find(std::string_view canonical_name) const {
  auto found = identities_.find(canonical_name);
  if (found == identities_.end()) {
    // No real name is longer. Each label in turn becomes the "*".
    std::string name(canonical_name.substr(std::max<size_t>(canonical_name.size(), 255) - 255));
    for (size_t dot = name.find('.', 1); dot != name.npos; dot = name.find('.', dot + 1)) {
      name[dot - 1] = '*';
      found = identities_.find(std::string_view(name).substr(dot - 1));
      if (found != identities_.end()) break;
    }
  }
  if (found == identities_.end()) found = identities_.find(fallback_);
  return found != identities_.end() ? &found->second : nullptr;
}

}  // namespace quicedge::crypto
