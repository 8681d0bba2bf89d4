// Encodings and digests that involve no secret, from the TLS library.
#pragma once

#include <array>

#include "wire/bytes.h"

namespace quicedge::crypto {

std::string to_base64(wire::Bytes bytes);
// Without padding (RFC 4648 §5).
std::string to_base64url(wire::Bytes bytes);
std::array<uint8_t, 32> sha256(wire::Bytes bytes);
// Only for protocols that demand it.
std::array<uint8_t, 20> sha1(wire::Bytes bytes);

}  // namespace quicedge::crypto
