#include "crypto/signing_key.h"

#include <openssl/bn.h>
#include <openssl/ec_key.h>
#include <openssl/ecdsa.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include "crypto/check.h"
#include "crypto/encoding.h"

namespace quicedge::crypto {
namespace {

constexpr size_t kFieldSize = 32;
constexpr const char* kAcmeIdentifier = "1.3.6.1.5.5.7.1.31";

template <typename Write>
std::string as_pem(Write write) {
  const bssl::UniquePtr<BIO> out(BIO_new(BIO_s_mem()));
  const uint8_t* text = nullptr;
  size_t size = 0;
  must_allocate(out && write(out.get()) && BIO_mem_contents(out.get(), &text, &size));
  return std::string(wire::as_text({text, size}));
}

// Critical, as it must be without a subject (RFC 5280 §4.2.1.6).
bssl::UniquePtr<X509_EXTENSION> names_extension(const std::vector<std::string>& hosts) {
  std::string list = "critical";
  for (const std::string& host : hosts) list += ",DNS:" + host;
  X509V3_CTX context;
  X509V3_set_ctx(&context, nullptr, nullptr, nullptr, nullptr, 0);
  bssl::UniquePtr<X509_EXTENSION> extension(
      X509V3_EXT_nconf_nid(nullptr, &context, NID_subject_alt_name, list.c_str()));
  must_allocate(extension != nullptr);
  return extension;
}

bssl::UniquePtr<X509_EXTENSION> acme_extension(wire::Bytes digest) {
  wire::Buffer der = {V_ASN1_OCTET_STRING, static_cast<uint8_t>(digest.size())};
  std::ranges::copy(digest, std::back_inserter(der));
  const bssl::UniquePtr<ASN1_OBJECT> identifier(OBJ_txt2obj(kAcmeIdentifier, 1));
  const bssl::UniquePtr<ASN1_OCTET_STRING> value(ASN1_OCTET_STRING_new());
  must_allocate(identifier && value && ASN1_OCTET_STRING_set(value.get(), der.data(), der.size()));
  bssl::UniquePtr<X509_EXTENSION> extension(
      X509_EXTENSION_create_by_OBJ(nullptr, identifier.get(), /*crit=*/1, value.get()));
  must_allocate(extension != nullptr);
  return extension;
}

}  // namespace

SigningKey::SigningKey(EVP_PKEY* key) : key_(key, EVP_PKEY_free) {}

SigningKey SigningKey::generate() {
  SigningKey made(EVP_PKEY_new());
  const bssl::UniquePtr<EC_KEY> key(EC_KEY_new_by_curve_name(NID_X9_62_prime256v1));
  must_allocate(made.key_ && key && EC_KEY_generate_key(key.get()) &&
                EVP_PKEY_set1_EC_KEY(made.key_.get(), key.get()));
  return made;
}

std::optional<SigningKey> SigningKey::from_pem(std::string_view pem) {
  const bssl::UniquePtr<BIO> text(BIO_new_mem_buf(pem.data(), pem.size()));
  const auto no_password = [](char*, int, int, void*) { return 0; };
  SigningKey read(PEM_read_bio_PrivateKey(text.get(), nullptr, no_password, nullptr));
  const EC_KEY* key = read.key_ ? EVP_PKEY_get0_EC_KEY(read.key_.get()) : nullptr;
  ERR_clear_error();
  if (key == nullptr || EC_GROUP_get_curve_name(EC_KEY_get0_group(key)) != NID_X9_62_prime256v1)
    return std::nullopt;
  return read;
}

std::string SigningKey::to_pem() const {
  return as_pem([&](BIO* out) {
    return PEM_write_bio_PKCS8PrivateKey(out, key_.get(), nullptr, nullptr, 0, nullptr, nullptr);
  });
}

std::array<wire::Buffer, 2> SigningKey::public_point() const {
  const EC_KEY* key = EVP_PKEY_get0_EC_KEY(key_.get());
  std::array<uint8_t, 1 + 2 * kFieldSize> point{};
  must_allocate(EC_POINT_point2oct(EC_KEY_get0_group(key), EC_KEY_get0_public_key(key),
                                   POINT_CONVERSION_UNCOMPRESSED, point.data(), point.size(),
                                   nullptr) == point.size());
  return {wire::to_buffer(wire::Bytes(point).subspan(1, kFieldSize)),
          wire::to_buffer(wire::Bytes(point).last(kFieldSize))};
}

wire::Buffer SigningKey::sign(wire::Bytes message) const {
  const auto digest = sha256(message);
  const bssl::UniquePtr<ECDSA_SIG> signature(
      ECDSA_do_sign(digest.data(), digest.size(), EVP_PKEY_get0_EC_KEY(key_.get())));
  wire::Buffer both(2 * kFieldSize);
  must_allocate(signature &&
                BN_bn2bin_padded(both.data(), kFieldSize, ECDSA_SIG_get0_r(signature.get())) &&
                BN_bn2bin_padded(&both[kFieldSize], kFieldSize, ECDSA_SIG_get0_s(signature.get())));
  return both;
}

wire::Buffer SigningKey::certificate_request(const std::vector<std::string>& hosts) const {
  const bssl::UniquePtr<X509_REQ> request(X509_REQ_new());
  const bssl::UniquePtr<STACK_OF(X509_EXTENSION)> extensions(sk_X509_EXTENSION_new_null());
  must_allocate(request && extensions &&
                bssl::PushToStack(extensions.get(), names_extension(hosts)) &&
                X509_REQ_add_extensions(request.get(), extensions.get()) &&
                X509_REQ_set_pubkey(request.get(), key_.get()) &&
                X509_REQ_sign(request.get(), key_.get(), EVP_sha256()));
  uint8_t* der = nullptr;
  const int size = i2d_X509_REQ(request.get(), &der);
  const bssl::UniquePtr<uint8_t> owner(der);
  must_allocate(size > 0);
  return {der, der + size};
}

std::string SigningKey::self_signed(const std::vector<std::string>& hosts, long seconds,
                                    wire::Bytes acme_digest) const {
  const bssl::UniquePtr<X509> owner(X509_new());
  X509* made = owner.get();
  const wire::Bytes name = wire::as_bytes("quicedge, until an authority issues a certificate");
  must_allocate(
      made != nullptr && X509_set_version(made, X509_VERSION_3) &&
      ASN1_INTEGER_set(X509_get_serialNumber(made), 1) &&
      X509_NAME_add_entry_by_NID(X509_get_subject_name(made), NID_commonName, MBSTRING_ASC,
                                 name.data(), name.size(), -1, 0) &&
      X509_set_issuer_name(made, X509_get_subject_name(made)) &&
      X509_gmtime_adj(X509_getm_notBefore(made), 0) &&
      X509_gmtime_adj(X509_getm_notAfter(made), seconds) && X509_set_pubkey(made, key_.get()) &&
      X509_add_ext(made, names_extension(hosts).get(), -1) &&
      (acme_digest.empty() || X509_add_ext(made, acme_extension(acme_digest).get(), -1)) &&
      X509_sign(made, key_.get(), EVP_sha256()));
  return as_pem([&](BIO* out) { return PEM_write_bio_X509(out, made); });
}

}  // namespace quicedge::crypto
