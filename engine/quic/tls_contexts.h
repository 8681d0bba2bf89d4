#pragma once

#include <openssl/ssl.h>

#include <boost/unordered/unordered_flat_map.hpp>

#include "engine/settings.h"

namespace quicedge::engine {

// One worker's TLS contexts. A name with a single certificate gets a context that has it already:
// to install one in each handshake would parse and check its key each time.
class TlsContexts {
 public:
  // `identity` is one of the settings', or null. Throws std::bad_alloc.
  SSL_CTX* for_identity(const std::shared_ptr<const Settings>& settings,
                        const crypto::Identity* identity);
  // The certificate that the context for this identity has, if any.
  static const crypto::Certificate* preinstalled(const crypto::Identity* identity) {
    const bool has_one = identity != nullptr && identity->certificates.size() == 1;
    return has_one ? identity->certificates.front().get() : nullptr;
  }

 private:
  std::weak_ptr<const Settings> settings_;
  // Each is made when it is first needed, and all are dropped after a reload.
  boost::unordered_flat_map<const crypto::Certificate*, bssl::UniquePtr<SSL_CTX>> contexts_;
};

}  // namespace quicedge::engine
