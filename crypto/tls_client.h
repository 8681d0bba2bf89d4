#pragma once

#include <openssl/base.h>

#include <memory>
#include <string>

namespace quicedge::crypto {

class Certificate;

struct TlsClientSettings {
  bool verify = true;
  std::string trusted_pem;  // empty: the system's certificate authorities
  std::string server_name;  // empty: the server's own name or address
  std::string alpn = "http/1.1";
  std::shared_ptr<const Certificate> certificate;  // ours, for a server that asks for one
};

// The latest session with one server, for the next connection to resume. It belongs to one thread.
class TlsSession {
 public:
  void forget() { session_.reset(); }

 private:
  friend class TlsClientContext;

  std::shared_ptr<SSL_SESSION> session_;
  // Resuming verifies no certificate, so it is only for the settings that did.
  std::weak_ptr<SSL_CTX> verified_by_;
};

// The TLS client context for one pool's TCP connections to its servers.
class TlsClientContext {
 public:
  // Throws std::runtime_error if verification is on and there is no trusted CA.
  explicit TlsClientContext(const TlsClientSettings& settings);

  // `host` is the server's name or address, which its certificate must match unless the settings
  // have a `server_name`. The caller owns the result, which is null if allocation fails, and which
  // resumes and replaces `latest`. That must outlive it.
  SSL* new_client(const std::string& host, TlsSession& latest) const;
  // Whether `client` was created from this context.
  bool made(const SSL& client) const;

 private:
  static int keep_session(SSL* client, SSL_SESSION* session);

  std::shared_ptr<SSL_CTX> context_;
  std::shared_ptr<X509_STORE> authorities_;
  std::string server_name_;
};

}  // namespace quicedge::crypto
