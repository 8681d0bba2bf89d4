#pragma once

#include <openssl/base.h>

#include <memory>
#include <string>

namespace quicedge::crypto {

struct TlsClientSettings {
  bool verify = true;
  std::string trusted_pem;  // empty: the system's certificate authorities
  std::string server_name;  // empty: the server's own name or address
  std::string alpn = "http/1.1";
};

// The TLS client context for one pool's TCP connections to its servers.
class TlsClientContext {
 public:
  // Throws std::runtime_error if verification is on and there is no trusted CA.
  explicit TlsClientContext(const TlsClientSettings& settings);

  // `host` is the server's name or address, which its certificate must match unless the settings
  // have a `server_name`. The caller owns the result, which is null if allocation fails.
  SSL* new_client(const std::string& host) const;
  // Whether `client` was created from this context.
  bool made(const SSL& client) const;

 private:
  struct Free {
    void operator()(SSL_CTX* context) const;
  };

  std::unique_ptr<SSL_CTX, Free> context_;
  std::string server_name_;
};

}  // namespace quicedge::crypto
