#pragma once

#include <openssl/base.h>
#include <openssl/ssl.h>

#include "balancer/pool.h"

namespace quicedge::crypto {

// How one pool speaks TLS to its servers.
class BackendTlsContext {
 public:
  // Throws std::runtime_error if it is to verify, and finds no authority to trust.
  explicit BackendTlsContext(const balancer::BackendTls& settings);

  // `host` is the server's name or address, which its certificate must hold unless the settings
  // name another. Null if memory is short.
  bssl::UniquePtr<SSL> new_client(const std::string& host) const;
  bool made(const SSL& client) const { return SSL_get_SSL_CTX(&client) == context_.get(); }

 private:
  bssl::UniquePtr<SSL_CTX> context_;
  std::string server_name_;
};

}  // namespace quicedge::crypto
