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

// TLS over TCP in the client's role, as one pool speaks it to its servers.
class TlsClientContext {
 public:
  // Throws std::runtime_error if it is to verify, and finds no authority to trust.
  explicit TlsClientContext(const TlsClientSettings& settings);

  // `host` is the server's name or address, which its certificate must hold unless the settings
  // name another. The caller owns the result, which is null if memory is short.
  SSL* new_client(const std::string& host) const;
  bool made(const SSL& client) const;

 private:
  struct Free {
    void operator()(SSL_CTX* context) const;
  };

  std::unique_ptr<SSL_CTX, Free> context_;
  std::string server_name_;
};

}  // namespace quicedge::crypto
