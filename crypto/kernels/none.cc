// For CPUs other than x86-64. The TLS library then does this work, with their own instructions.
#include "crypto/kernels/initial_sha.h"
#include "crypto/kernels/vector_gcm.h"

namespace quicedge::crypto::kernels {

bool has_sha_extensions() {
  return false;
}

KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender) {
  return derive_initial_keys_plainly(spec, dcid, sender);
}

std::span<const VectorGcm::Kernel> VectorGcm::kernels() {
  return {};
}

}  // namespace quicedge::crypto::kernels
