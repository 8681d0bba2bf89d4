#include "crypto/key_schedule.h"

#include <openssl/digest.h>
#include <openssl/hkdf.h>

#include "crypto/check.h"
#include "crypto/kernels/initial_sha.h"
#include "wire/connection_id.h"

namespace quicedge::crypto {
namespace {

// HKDF-Expand-Label with an empty context (RFC 8446 §7.1).
void expand_label(Suite suite, wire::Bytes secret, std::string_view prefix, std::string_view label,
                  wire::MutableBytes out) {
  std::array<uint8_t, 48> space;
  wire::Writer info(space);
  write_hkdf_label(prefix, label, out.size(), info);
  const EVP_MD* hash = suite == Suite::aes256_gcm ? EVP_sha384() : EVP_sha256();
  must(info.ok());
  must_allocate(HKDF_expand(out.data(), out.size(), hash, secret.data(), secret.size(),
                            space.data(), info.size()));
}

}  // namespace

void write_hkdf_label(std::string_view prefix, std::string_view label, size_t size,
                      wire::Writer& out) {
  constexpr std::string_view kTls = "tls13 ";
  out.u16(static_cast<uint16_t>(size));
  out.u8(static_cast<uint8_t>(kTls.size() + prefix.size() + label.size()));
  for (std::string_view part : {kTls, prefix, label}) out.bytes(wire::as_bytes(part));
  out.u8(0);
}

KeyMaterial derive_keys(const wire::VersionSpec& spec, Suite suite, wire::Bytes secret) {
  KeyMaterial keys{.suite = suite};
  expand_label(suite, secret, spec.label_prefix, "key", {keys.key_space.data(), key_size(suite)});
  expand_label(suite, secret, spec.label_prefix, "hp", {keys.hp_space.data(), key_size(suite)});
  expand_label(suite, secret, spec.label_prefix, "iv", keys.iv);
  return keys;
}

KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender) {
  return kernels::has_sha_extensions() && dcid.size() <= wire::ConnectionId::kMaxSize
             ? kernels::derive_initial_keys(spec, dcid, sender)
             : derive_initial_keys_plainly(spec, dcid, sender);
}

KeyMaterial derive_initial_keys_plainly(const wire::VersionSpec& spec, wire::Bytes dcid,
                                        Side sender) {
  std::array<uint8_t, 32> initial_secret;
  size_t size = 0;
  must_allocate(HKDF_extract(initial_secret.data(), &size, EVP_sha256(), dcid.data(), dcid.size(),
                             spec.initial_salt.data(), spec.initial_salt.size()));
  std::array<uint8_t, 32> secret;
  expand_label(Suite::aes128_gcm, initial_secret, "",
               sender == Side::client ? "client in" : "server in", secret);
  return derive_keys(spec, Suite::aes128_gcm, secret);
}

void derive_next_secret(const wire::VersionSpec& spec, Suite suite, wire::Bytes secret,
                        wire::MutableBytes next) {
  expand_label(suite, secret, spec.label_prefix, "ku", next);
}

}  // namespace quicedge::crypto
