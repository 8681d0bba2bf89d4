#include "crypto/secret.h"

#include <openssl/digest.h>
#include <openssl/hkdf.h>

#include "crypto/check.h"
#include "crypto/random.h"
#include "wire/writer.h"

namespace quicedge::crypto {

ClusterSecret ClusterSecret::random() {
  ClusterSecret secret;
  fill_random(secret.bytes_);
  return secret;
}

std::optional<ClusterSecret> ClusterSecret::parse(std::string_view hex) {
  ClusterSecret secret;
  const auto bytes = wire::from_hex(hex);
  if (!bytes || bytes->size() != secret.bytes_.size()) return std::nullopt;
  std::ranges::copy(*bytes, secret.bytes_.begin());
  return secret;
}

void ClusterSecret::derive(std::string_view purpose, wire::Bytes context,
                           wire::MutableBytes out) const {
  std::array<uint8_t, 96> space;
  wire::Writer info(space);
  info.bytes(wire::as_bytes("quicedge "));
  info.bytes(wire::as_bytes(purpose));
  info.u8(0);
  info.bytes(context);
  must(info.ok());
  must_allocate(HKDF_expand(out.data(), out.size(), EVP_sha256(), bytes_.data(), bytes_.size(),
                            space.data(), info.size()));
}

void ClusterSecret::derive(std::string_view purpose, uint64_t epoch, wire::MutableBytes out) const {
  std::array<uint8_t, 8> context;
  wire::Writer(context).u64(epoch);
  derive(purpose, context, out);
}

}  // namespace quicedge::crypto
