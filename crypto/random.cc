#include "crypto/random.h"

#include <openssl/rand.h>
#include <openssl/siphash.h>

namespace quicedge::crypto {

void fill_random(wire::MutableBytes out) {
  RAND_bytes(out.data(), out.size());  // aborts rather than fail
}

KeyedHash::KeyedHash() {
  fill_random({reinterpret_cast<uint8_t*>(key_.data()), sizeof key_});
}

uint64_t KeyedHash::operator()(wire::Bytes bytes) const {
  return SIPHASH_24(key_.data(), bytes.data(), bytes.size());
}

}  // namespace quicedge::crypto
