#include "crypto/tls_client.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <fstream>
#include <map>
#include <mutex>
#include <sstream>
#include <stdexcept>

#include "base/out_of_memory.h"
#include "crypto/certificate.h"
#include "crypto/signature_schemes.h"
#include "wire/address.h"

namespace quicedge::crypto {
namespace {

// The bundle file: with the hashed directory, workers would read the disk during verification.
constexpr const char* kSystemAuthorities = "/etc/ssl/certs/ca-certificates.crt";

using Store = std::shared_ptr<X509_STORE>;

// Null if a certificate is damaged, or there is none.
Store read_store(const std::string& pem) {
  const Store store(X509_STORE_new(), X509_STORE_free);
  const bssl::UniquePtr<BIO> source(BIO_new_mem_buf(pem.data(), pem.size()));
  if (!store || !source) throw std::bad_alloc();
  size_t count = 0;
  for (;; ++count) {
    const bssl::UniquePtr<X509> authority(
        PEM_read_bio_X509(source.get(), nullptr, nullptr, nullptr));
    if (!authority) break;
    X509_STORE_add_cert(store.get(), authority.get());
  }
  const bool read_to_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  ERR_clear_error();
  return count > 0 && read_to_end ? store : nullptr;
}

// Pools that trust the same text share one store: the system's takes 14 ms and 1 MiB to parse.
Store shared_store(const std::string& pem) {
  struct Cache {
    std::mutex mutex;
    std::map<std::string, Store> stores;
  };
  static Cache* const cache = new Cache;  // never destroyed: a reload may be reading at the exit
  const std::lock_guard lock(cache->mutex);
  if (const auto found = cache->stores.find(pem); found != cache->stores.end())
    return found->second;
  std::erase_if(cache->stores, [](const auto& entry) { return entry.second.use_count() <= 1; });
  return cache->stores[pem] = read_store(pem);
}

Store authorities(const std::string& pem) {
  if (!pem.empty()) {
    if (Store store = shared_store(pem)) return store;
    throw std::runtime_error(
        "a certificate is missing or damaged; give a file of PEM certificates");
  }
  std::ostringstream text;
  text << std::ifstream(kSystemAuthorities).rdbuf();
  if (Store store = shared_store(text.str())) return store;
  throw std::runtime_error(std::string("cannot read the system's authorities from ") +
                           kSystemAuthorities + "; install ca-certificates, or set tls_ca");
}

}  // namespace

bool expect_server(SSL* client, const std::string& name) {
  if (!accept_all_key_types(client)) return false;
  X509_VERIFY_PARAM* expected = SSL_get0_param(client);
  // An address is never sent as SNI (RFC 6066 §3).
  if (wire::IpAddress::parse(name)) return X509_VERIFY_PARAM_set1_ip_asc(expected, name.c_str());
  return X509_VERIFY_PARAM_set1_host(expected, name.data(), name.size()) &&
         SSL_set_tlsext_host_name(client, name.c_str());
}

TlsClientContext::TlsClientContext(const TlsClientSettings& settings)
    : context_(SSL_CTX_new(TLS_client_method()), SSL_CTX_free), server_name_(settings.server_name) {
  if (!context_) throw std::bad_alloc();
  SSL_CTX_set_min_proto_version(context_.get(), TLS1_2_VERSION);
  SSL_CTX_set_mode(context_.get(),
                   SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
  SSL_CTX_set_session_cache_mode(context_.get(), SSL_SESS_CACHE_CLIENT);
  SSL_CTX_sess_set_new_cb(context_.get(), keep_session);
  const std::string alpn = static_cast<char>(settings.alpn.size()) + settings.alpn;
  SSL_CTX_set_alpn_protos(context_.get(), wire::as_bytes(alpn).data(), alpn.size());
  if (settings.certificate && !settings.certificate->install(context_.get()))
    throw std::bad_alloc();
  if (!settings.verify) return;
  SSL_CTX_set_verify(context_.get(), SSL_VERIFY_PEER, nullptr);
  authorities_ = authorities(settings.trusted_pem);
  SSL_CTX_set1_verify_cert_store(context_.get(), authorities_.get());
}

int TlsClientContext::keep_session(SSL* client, SSL_SESSION* session) {
  auto& latest = *static_cast<TlsUser*>(SSL_get_app_data(client))->session;
  if (latest.verified_by_.lock().get() != SSL_get_SSL_CTX(client)) return 0;
  base::had_memory_for([&] { latest.session_.reset(session, SSL_SESSION_free); });
  return 1;  // it is ours now, even if that has freed it
}

bool TlsClientContext::made(const SSL& client) const {
  return SSL_get_SSL_CTX(&client) == context_.get();
}

SSL* TlsClientContext::new_client(const std::string& host, TlsUser& user) const {
  TlsSession& latest = *user.session;
  bssl::UniquePtr<SSL> client(SSL_new(context_.get()));
  if (!client || !SSL_set_app_data(client.get(), &user)) return nullptr;
  if (latest.verified_by_.lock() != context_) latest.session_.reset();
  latest.verified_by_ = context_;
  SSL_set_session(client.get(), latest.session_.get());
  SSL_set_connect_state(client.get());
  const bool named = expect_server(client.get(), server_name_.empty() ? host : server_name_);
  return named ? client.release() : nullptr;
}

}  // namespace quicedge::crypto
