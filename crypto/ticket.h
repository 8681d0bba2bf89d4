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

// As BoringSSL allows its callbacks, `out` may be where the input begins.

// Writes session.size() + kTicketOverhead bytes.
void seal_ticket(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes session,
                 base::WallTime now, uint8_t* out);

// Decrypts, writing ticket.size() - kTicketOverhead bytes. Returns false if authentication fails or
// the ticket's key is older than `lifetime`.
bool open_ticket(const ClusterSecrets& secrets, wire::Bytes binding, wire::Bytes ticket,
                 base::WallTime now, base::Duration lifetime, uint8_t* out);

}  // namespace quicedge::crypto
