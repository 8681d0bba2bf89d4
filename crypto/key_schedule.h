// From secrets to packet keys (RFC 9001 §5.1, §5.2 and §6.1), with each version's salt and labels.
#pragma once

#include "crypto/cipher.h"
#include "wire/version.h"
#include "wire/writer.h"

namespace quicedge::crypto {

enum class Side : uint8_t { client, server };

struct KeyMaterial {
  Suite suite{};
  std::array<uint8_t, 32> key_space{};
  std::array<uint8_t, 32> hp_space{};
  Nonce iv{};

  wire::Bytes key() const { return wire::Bytes(key_space).first(key_size(suite)); }
  wire::Bytes hp() const { return wire::Bytes(hp_space).first(key_size(suite)); }
};

// The HkdfLabel of RFC 8446 §7.1, with an empty context.
void write_hkdf_label(std::string_view prefix, std::string_view label, size_t size,
                      wire::Writer& out);

KeyMaterial derive_keys(const wire::VersionSpec& spec, Suite suite, wire::Bytes secret);

// The keys of the Initial packets that `sender` sends. `dcid` is the Destination Connection ID of
// the client's first Initial.
KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender);

// The same, using only BoringSSL: the fallback for the SIMD kernel, and its reference in tests.
KeyMaterial derive_initial_keys_plainly(const wire::VersionSpec& spec, wire::Bytes dcid,
                                        Side sender);

// The secret after a key update. `next` has the size of `secret`.
void derive_next_secret(const wire::VersionSpec& spec, Suite suite, wire::Bytes secret,
                        wire::MutableBytes next);

}  // namespace quicedge::crypto
