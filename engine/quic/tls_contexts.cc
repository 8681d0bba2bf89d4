#include "engine/quic/tls_contexts.h"

#include "crypto/check.h"
#include "engine/quic/server_tls.h"

namespace quicedge::engine {

SSL_CTX* TlsContexts::for_identity(const std::shared_ptr<const Settings>& settings,
                                   const crypto::Identity* identity) {
  if (settings_.owner_before(settings) || settings.owner_before(settings_)) {
    contexts_.clear();  // a handshake that is under way keeps its own
    settings_ = settings;
  }
  const crypto::Certificate* certificate = preinstalled(identity);
  bssl::UniquePtr<SSL_CTX>& context = contexts_[certificate];
  if (!context) {
    auto made = ServerTls::new_context(*settings);
    crypto::must_allocate(certificate == nullptr || certificate->install(made.get()));
    context = std::move(made);
  }
  return context.get();
}

}  // namespace quicedge::engine
