// The Initial key schedule, using the CPU's SHA extensions. For public inputs only, never secrets.
#pragma once

#include "crypto/key_schedule.h"

namespace quicedge::crypto::kernels {

bool has_sha_extensions();

// As crypto::derive_initial_keys(), for a `dcid` of at most 20 bytes.
KeyMaterial derive_initial_keys(const wire::VersionSpec& spec, wire::Bytes dcid, Side sender);

}  // namespace quicedge::crypto::kernels
