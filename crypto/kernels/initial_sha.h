// The Initial key schedule on the SHA extensions. Its inputs are public; secrets never come here.
#pragma once

#include "crypto/key_schedule.h"

namespace quicedge::crypto::kernels {

bool has_sha_extensions();

// As crypto::derive_initial_keys(), for a `dcid` of at most 20 bytes.
KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender);

}  // namespace quicedge::crypto::kernels
