// Session tickets that every worker and instance of a cluster can decrypt:
//
//   format (1) = 1 | epoch (4) | nonce (12) | AES-256-GCM of the session, with its tag
//
// Each epoch has its own key. `binding` is authenticated but not stored, so a ticket decrypts only
// with the same binding.
#pragma once

#include "base/instant.h"
#include "crypto/cipher.h"
#include "crypto/secret.h"

namespace quicedge::crypto {

inline constexpr std::chrono::hours kTicketEpoch{1};
inline constexpr size_t kTicketOverhead = 1 + 4 + 12 + kTagSize;

// One worker's ticket keys. It keeps the one that it used last, which is nearly always the next.
// As BoringSSL allows its callbacks, `out` may be where the input begins.
class TicketKeys {
 public:
  // Writes session.size() + kTicketOverhead bytes.
  void seal(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes session,
            base::WallTime now, uint8_t* out);
  // Decrypts, writing ticket.size() - kTicketOverhead bytes. Returns false if authentication fails
  // or the ticket's key is older than `lifetime`.
  bool open(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes ticket,
            base::WallTime now, base::Duration lifetime, uint8_t* out);

 private:
  const Aead& cipher(const ClusterSecret& secret, uint32_t epoch);

  std::optional<std::pair<ClusterSecret, uint32_t>> source_;
  std::optional<Aead> cipher_;
};

}  // namespace quicedge::crypto
