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

// A connection's application data in the TLS library, which has room for only one pointer.
struct TlsUser {
  TlsSession* session = nullptr;  // a client resumes and replaces it
};

// Makes a client send this name and check the certificate against it. It may be an IP address.
bool expect_server(SSL* client, const std::string& name);

// The TLS client context for one pool's connections to its servers.
class TlsClientContext {
 public:
  // Throws std::runtime_error if verification is on and there is no trusted CA.
  explicit TlsClientContext(const TlsClientSettings& settings);

  // `host` is the server's name or address, which its certificate must match unless the settings
  // have a `server_name`. The caller owns the result, which is null if allocation fails. `user`
  // and its session must outlive it.
  SSL* new_client(const std::string& host, TlsUser& user) const;
  // Whether `client` was created from this context.
  bool made(const SSL& client) const;

 private:
  static int keep_session(SSL* client, SSL_SESSION* session);

  std::shared_ptr<SSL_CTX> context_;
  std::shared_ptr<X509_STORE> authorities_;
  std::string server_name_;
};

}  // namespace quicedge::crypto
