#include "crypto/encoding.h"

#include <openssl/base64.h>
#include <openssl/sha.h>

namespace quicedge::crypto {

std::string to_base64(wire::Bytes bytes) {
  std::string text((bytes.size() + 2) / 3 * 4, '\0');
  // The trailing NUL overwrites the string's own terminator.
  EVP_EncodeBlock(reinterpret_cast<uint8_t*>(text.data()), bytes.data(), bytes.size());
  return text;
}

std::string to_base64url(wire::Bytes bytes) {
  std::string text = to_base64(bytes);
  std::erase(text, '=');
  std::ranges::replace(text, '+', '-');
  std::ranges::replace(text, '/', '_');
  return text;
}

std::array<uint8_t, 32> sha256(wire::Bytes bytes) {
  std::array<uint8_t, SHA256_DIGEST_LENGTH> digest{};
  SHA256(bytes.data(), bytes.size(), digest.data());
  return digest;
}

std::array<uint8_t, 20> sha1(wire::Bytes bytes) {
  std::array<uint8_t, SHA_DIGEST_LENGTH> digest{};
  SHA1(bytes.data(), bytes.size(), digest.data());
  return digest;
}

}  // namespace quicedge::crypto
