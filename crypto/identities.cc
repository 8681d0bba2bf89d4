#include "crypto/identities.h"

namespace quicedge::crypto {
namespace {

// As in an HTTP authority.
std::string host_of(const wire::IpAddress& address) {
  return address.is_v4() ? address.to_string() : "[" + address.to_string() + "]";
}

}  // namespace

const Certificate* Identity::choose(wire::Bytes signature_schemes) const {
  for (const auto& certificate : certificates) {
    if (certificate->can_sign_for(signature_schemes)) return certificate.get();
  }
  return nullptr;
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

void Identities::add_addresses(const std::shared_ptr<const Certificate>& certificate,
                               const std::shared_ptr<const ClientTrust>& client_trust) {
  const auto fingerprint = client_trust ? client_trust->fingerprint() : ClientTrust::Fingerprint{};
  for (const wire::IpAddress& address : certificate->addresses()) {
    const Identity* known = find_pattern(host_of(address));
    if (known == nullptr || known->trust_fingerprint() == fingerprint) {
      add(host_of(address), certificate, client_trust);
    }
  }
}

void Identities::replace(
    const std::map<const Certificate*, std::shared_ptr<const Certificate>>& replacements) {
  for (Identity& identity : identities_) {
    for (auto& certificate : identity.certificates) {
      if (const auto found = replacements.find(certificate.get()); found != replacements.end())
        certificate = found->second;
    }
  }
}

const Identity* Identities::find_pattern(std::string_view pattern) const {
  const Identity* identity = find(pattern);
  return identity != nullptr && identity->pattern == pattern ? identity : nullptr;
}

const Identity* Identities::find(const wire::IpAddress& local) const {
  const Identity* identity = find_pattern(host_of(local));
  return identity != nullptr ? identity : find("");
}

const Identity* Identities::find_strictly(std::string_view host) const {
  const auto* index = indices_.find(host);
  return index != nullptr ? &identities_[**index] : nullptr;
}

const Identity* Identities::find_strictly(const wire::IpAddress& local) const {
  return find_strictly(host_of(local));
}

const Certificate* Identities::find_fallback(std::string_view canonical_name,
                                             wire::Bytes signature_schemes) const {
  const Certificate* found = nullptr;
  indices_.find(canonical_name, [&](const std::optional<size_t>& index) {
    found = identities_[*index].choose(signature_schemes);
    return found != nullptr;
  });
  return found;
}

const Identity* Identities::find(std::string_view canonical_name) const {
  if (identities_.empty()) return nullptr;
  const Identity* identity = find_strictly(canonical_name);
  return identity != nullptr ? identity : &identities_.front();
}

}  // namespace quicedge::crypto
