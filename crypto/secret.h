#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::crypto {

// What the instances of a cluster share. Every long-lived key is derived from it.
class ClusterSecret {
 public:
  static ClusterSecret random();
  // From 64 hex digits.
  static std::optional<ClusterSecret> parse(std::string_view hex);
  // For the process that takes over in an upgrade.
  std::string to_hex() const { return wire::to_hex(bytes_); }

  // HKDF-Expand with SHA-256. The info is "quicedge ", the purpose, a zero and the context.
  void derive(std::string_view purpose, wire::Bytes context, wire::MutableBytes out) const;
  // As above, the context being the epoch in 8 bytes.
  void derive(std::string_view purpose, uint64_t epoch, wire::MutableBytes out) const;

  bool operator==(const ClusterSecret&) const = default;

 private:
  ClusterSecret() = default;

  std::array<uint8_t, 32> bytes_{};
};

// Never empty. The first secret encrypts, and all of them are tried for decryption.
using ClusterSecrets = std::vector<ClusterSecret>;

}  // namespace quicedge::crypto
