#include "crypto/certificate.h"

#include <openssl/bytestring.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "crypto/encoding.h"
#include "crypto/signature_schemes.h"
#include "wire/host_name.h"
#include "wire/reader.h"

namespace quicedge::crypto {
namespace {

using X509Pointer = bssl::UniquePtr<X509>;

// Clients on BoringSSL and OpenSSL take no longer Certificate message.
constexpr size_t kMaxChainBytes = size_t{100} << 10;
// quic-go takes 16 KiB of handshake data in all.
constexpr size_t kLongChainBytes = size_t{15} << 10;
constexpr size_t kMaxSubjectBytes = size_t{8} << 10;

bssl::UniquePtr<BIO> open_text(std::string_view text) {
  return bssl::UniquePtr<BIO>(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())));
}

int no_password(char* /*out*/, int /*size*/, int /*writing*/, void* /*argument*/) {
  return 0;
}

std::vector<X509Pointer> read_certificates(std::string_view pem) {
  std::vector<X509Pointer> certificates;
  const auto text = open_text(pem);
  while (X509* certificate = PEM_read_bio_X509(text.get(), nullptr, no_password, nullptr)) {
    certificates.emplace_back(certificate);
  }
  const bool at_end = ERR_GET_REASON(ERR_peek_last_error()) == PEM_R_NO_START_LINE;
  ERR_clear_error();
  if (!at_end) {
    throw std::invalid_argument("certificate " + std::to_string(certificates.size() + 1) +
                                " in this file is damaged; export it again as PEM");
  }
  if (certificates.empty()) {
    throw std::invalid_argument("this file has no BEGIN CERTIFICATE line; give a PEM file");
  }
  return certificates;
}

std::shared_ptr<EVP_PKEY> read_key(std::string_view pem) {
  EVP_PKEY* key = PEM_read_bio_PrivateKey(open_text(pem).get(), nullptr, no_password, nullptr);
  ERR_clear_error();
  if (key != nullptr) return {key, EVP_PKEY_free};
  throw Certificate::KeyError(pem.find("ENCRYPTED") != std::string_view::npos
                                  ? "this key needs a password; remove it with openssl pkey"
                                  : "this file has no readable private key; give a PEM file");
}

// The TLS 1.3 signature schemes that a key supports.
std::vector<uint16_t> schemes_of(const EVP_PKEY* key) {
  const int type = EVP_PKEY_id(key);
  const int bits = EVP_PKEY_bits(key);
  if (type == EVP_PKEY_RSA && bits >= 2048) {
    return {SSL_SIGN_RSA_PSS_RSAE_SHA256, SSL_SIGN_RSA_PSS_RSAE_SHA384,
            SSL_SIGN_RSA_PSS_RSAE_SHA512};
  }
  if (type == EVP_PKEY_EC && bits == 256) return {SSL_SIGN_ECDSA_SECP256R1_SHA256};
  if (type == EVP_PKEY_EC && bits == 384) return {SSL_SIGN_ECDSA_SECP384R1_SHA384};
  if (type == EVP_PKEY_EC && bits == 521) return {SSL_SIGN_ECDSA_SECP521R1_SHA512};
  if (type == EVP_PKEY_ED25519) return {SSL_SIGN_ED25519};
  throw Certificate::KeyError(
      "this key is not supported; use ECDSA, Ed25519, or RSA of 2,048 bits or more");
}

std::string host_of(const ASN1_STRING* name) {
  return wire::canonical_host(
      wire::as_text({ASN1_STRING_get0_data(name), static_cast<size_t>(ASN1_STRING_length(name))}));
}

bssl::UniquePtr<GENERAL_NAMES> alternative_names(X509* leaf) {
  return bssl::UniquePtr<GENERAL_NAMES>(
      static_cast<GENERAL_NAMES*>(X509_get_ext_d2i(leaf, NID_subject_alt_name, nullptr, nullptr)));
}

std::vector<std::string> names_of(X509* leaf) {
  std::vector<std::string> names;
  const auto alternatives = alternative_names(leaf);
  for (size_t i = 0; i < sk_GENERAL_NAME_num(alternatives.get()); ++i) {
    const GENERAL_NAME* name = sk_GENERAL_NAME_value(alternatives.get(), i);
    if (name->type == GEN_DNS) names.push_back(host_of(name->d.dNSName));
  }
  X509_NAME* subject = X509_get_subject_name(leaf);
  const int common = X509_NAME_get_index_by_NID(subject, NID_commonName, -1);
  if (names.empty() && common >= 0) {
    names.push_back(host_of(X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, common))));
  }
  return names;
}

std::vector<wire::IpAddress> addresses_of(X509* leaf) {
  std::vector<wire::IpAddress> addresses;
  const auto alternatives = alternative_names(leaf);
  for (size_t i = 0; i < sk_GENERAL_NAME_num(alternatives.get()); ++i) {
    const GENERAL_NAME* name = sk_GENERAL_NAME_value(alternatives.get(), i);
    const size_t size = name->type == GEN_IPADD ? ASN1_STRING_length(name->d.iPAddress) : 0;
    if (size != 4 && size != 16) continue;
    addresses.push_back(wire::IpAddress::from({ASN1_STRING_get0_data(name->d.iPAddress), size}));
  }
  return addresses;
}

base::WallTime time_of(const ASN1_TIME* time) {
  const bssl::UniquePtr<ASN1_TIME> epoch(ASN1_TIME_set(nullptr, 0));
  int days = 0;
  int seconds = 0;
  ASN1_TIME_diff(&days, &seconds, epoch.get(), time);
  constexpr int kMaxDays = 100'000;  // a WallTime ends in 2262; certificates may run to 9999
  return base::WallTime(std::chrono::days(std::clamp(days, 0, kMaxDays)) +
                        std::chrono::seconds(seconds));
}

std::string renewal_id_of(X509* leaf) {
  const ASN1_OCTET_STRING* authority = X509_get0_authority_key_id(leaf);
  if (authority == nullptr) return {};
  const auto bytes_of = [](const ASN1_STRING* text) {
    return wire::Bytes(ASN1_STRING_get0_data(text), ASN1_STRING_length(text));
  };
  wire::Buffer serial = wire::to_buffer(bytes_of(X509_get0_serialNumber(leaf)));
  if (serial.empty() || serial[0] >= 0x80) serial.insert(serial.begin(), 0);  // as in DER
  return to_base64url(bytes_of(authority)) + "." + to_base64url(serial);
}

template <typename T, typename Encode>
CRYPTO_BUFFER* to_der(T* object, Encode encode) {
  uint8_t* der = nullptr;
  const int size = encode(object, &der);
  const bssl::UniquePtr<uint8_t> owner(der);
  CRYPTO_BUFFER* buffer = size > 0 ? CRYPTO_BUFFER_new(der, size, nullptr) : nullptr;
  if (buffer == nullptr) throw std::bad_alloc();
  return buffer;
}

}  // namespace

std::shared_ptr<const Certificate> Certificate::from_pem(std::string_view chain,
                                                         std::string_view key) {
  auto certificates = read_certificates(chain);
  std::shared_ptr<Certificate> result(new Certificate);
  result->key_ = read_key(key);
  result->schemes_ = schemes_of(result->key_.get());

  const auto leaf = std::ranges::find_if(certificates, [&](const X509Pointer& certificate) {
    return X509_check_private_key(certificate.get(), result->key_.get()) == 1;
  });
  ERR_clear_error();
  if (leaf == certificates.end()) {
    throw KeyError("this key does not match the certificate; give the key that it was issued for");
  }
  std::rotate(certificates.begin(), leaf, leaf + 1);

  result->names_ = names_of(certificates.front().get());
  result->addresses_ = addresses_of(certificates.front().get());
  result->renewal_id_ = renewal_id_of(certificates.front().get());
  result->not_before_ = time_of(X509_get0_notBefore(certificates.front().get()));
  for (const X509Pointer& certificate : certificates) {
    result->chain_.push_back(to_der(certificate.get(), i2d_X509));
    result->not_after_ =
        std::min(result->not_after_, time_of(X509_get0_notAfter(certificate.get())));
  }
  result->check_usable(certificates.front().get());
  return result;
}

void Certificate::check_usable(X509* leaf) {
  size_t bytes = 0;
  for (const CRYPTO_BUFFER* certificate : chain_) bytes += CRYPTO_BUFFER_len(certificate) + 5;
  if (bytes > kMaxChainBytes) {
    throw std::invalid_argument(
        "clients refuse a chain of more than 100 KiB; keep only the certificate and its "
        "intermediates");
  }
  const bssl::UniquePtr<SSL_CTX> trial(SSL_CTX_new(TLS_method()));
  if (!trial) throw std::bad_alloc();
  const bool installs = install(trial.get());
  ERR_clear_error();
  if (!installs) {
    throw std::invalid_argument(
        "this certificate cannot be used for TLS; get one whose key usage allows signatures");
  }

  if (bytes > kLongChainBytes) {
    flaws_.emplace_back(
        "some clients refuse a chain of more than 15 KiB; keep only the certificate and its "
        "intermediates");
  }
  if ((X509_get_key_usage(leaf) & KU_DIGITAL_SIGNATURE) == 0) {
    flaws_.emplace_back(
        "most clients refuse this certificate; get one whose key usage allows signatures");
  }
  if ((X509_get_extended_key_usage(leaf) & (XKU_SSL_SERVER | XKU_ANYEKU)) == 0) {
    flaws_.emplace_back(
        "most clients refuse this certificate; get one whose extended key usage has serverAuth");
  }
  if (EVP_PKEY_id(key_.get()) == EVP_PKEY_EC &&
      *ASN1_STRING_get0_data(X509_get0_pubkey_bitstr(leaf)) != POINT_CONVERSION_UNCOMPRESSED) {
    flaws_.emplace_back(
        "most clients refuse this certificate; get one whose public key is not compressed");
  }
}

Certificate::~Certificate() {
  for (CRYPTO_BUFFER* certificate : chain_) CRYPTO_BUFFER_free(certificate);
}

bool Certificate::is_rsa() const {
  return EVP_PKEY_id(key_.get()) == EVP_PKEY_RSA;
}

bool Certificate::can_sign_for(wire::Bytes schemes) const {
  for (wire::Reader reader(schemes); !reader.empty();) {
    if (std::ranges::count(schemes_, reader.u16()) > 0) return true;
  }
  return false;
}

// It skips to the subject (RFC 5280 §4.1), since parsing the public key would cost far more.
std::string subject_of(wire::Bytes certificate) {
  constexpr unsigned kVersion = CBS_ASN1_CONTEXT_SPECIFIC | CBS_ASN1_CONSTRUCTED;
  CBS rest;
  CBS_init(&rest, certificate.data(), certificate.size());
  const auto enter = [&] {
    CBS outer = rest;
    return CBS_get_asn1(&outer, &rest, CBS_ASN1_SEQUENCE);
  };
  const auto skip = [&](unsigned tag) { return CBS_get_asn1(&rest, nullptr, tag); };
  const bool in_certificate = enter();
  if (!in_certificate || !enter() || (CBS_peek_asn1_tag(&rest, kVersion) && !skip(kVersion)) ||
      !skip(CBS_ASN1_INTEGER) || !skip(CBS_ASN1_SEQUENCE) || !skip(CBS_ASN1_SEQUENCE) ||
      !skip(CBS_ASN1_SEQUENCE)) {
    return {};
  }
  const uint8_t* der = CBS_data(&rest);
  const bssl::UniquePtr<X509_NAME> subject(d2i_X509_NAME(nullptr, &der, CBS_len(&rest)));
  const bssl::UniquePtr<BIO> out(BIO_new(BIO_s_mem()));
  const uint8_t* text = nullptr;
  size_t size = 0;
  if (!subject || !out || X509_NAME_print_ex(out.get(), subject.get(), 0, XN_FLAG_RFC2253) < 0 ||
      !BIO_mem_contents(out.get(), &text, &size)) {
    ERR_clear_error();
    return {};
  }
  return std::string(wire::as_text({text, size}));
}

bool Certificate::install(SSL* tls) const {
  return SSL_set_chain_and_key(tls, chain_.data(), chain_.size(), key_.get(), nullptr) == 1;
}

bool Certificate::install(SSL_CTX* context) const {
  return SSL_CTX_set_chain_and_key(context, chain_.data(), chain_.size(), key_.get(), nullptr) == 1;
}

std::shared_ptr<const ClientTrust> ClientTrust::from_pem(std::string_view authorities,
                                                         bool required) {
  std::shared_ptr<ClientTrust> trust(new ClientTrust);
  trust->required_ = required;
  trust->store_.reset(X509_STORE_new(), X509_STORE_free);
  // An intermediate CA may be the trust anchor, to accept only some of its root's clients.
  X509_STORE_set_flags(trust->store_.get(), X509_V_FLAG_PARTIAL_CHAIN);

  wire::Buffer policy{required};
  size_t subject_bytes = 0;
  for (const X509Pointer& authority : read_certificates(authorities)) {
    X509_STORE_add_cert(trust->store_.get(), authority.get());
    trust->subjects_.emplace_back(to_der(X509_get_subject_name(authority.get()), i2d_X509_NAME),
                                  CRYPTO_BUFFER_free);
    subject_bytes += CRYPTO_BUFFER_len(trust->subjects_.back().get()) + 2;
    const bssl::UniquePtr<CRYPTO_BUFFER> der(to_der(authority.get(), i2d_X509));
    std::copy_n(CRYPTO_BUFFER_data(der.get()), CRYPTO_BUFFER_len(der.get()),
                std::back_inserter(policy));
  }
  ERR_clear_error();
  // The list is only a hint (RFC 8446 §4.2.4). Without it, clients may offer any certificate.
  if (subject_bytes > kMaxSubjectBytes) trust->subjects_.clear();
  SHA256(policy.data(), policy.size(), trust->fingerprint_.data());
  return trust;
}

bool ClientTrust::install(SSL* tls) const {
  SSL_set_verify(tls, SSL_VERIFY_PEER | (required_ ? SSL_VERIFY_FAIL_IF_NO_PEER_CERT : 0), nullptr);
  // Browsers offer the user only the certificates of these authorities.
  bssl::UniquePtr<STACK_OF(CRYPTO_BUFFER)> names(sk_CRYPTO_BUFFER_new_null());
  for (const auto& subject : subjects_) {
    if (!names || !bssl::PushToStack(names.get(), bssl::UpRef(subject.get()))) return false;
  }
  SSL_set0_client_CAs(tls, names.release());
  return accept_all_key_types(tls) && SSL_set1_verify_cert_store(tls, store_.get()) == 1;
}

}  // namespace quicedge::crypto
