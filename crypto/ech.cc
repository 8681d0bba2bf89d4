#include "crypto/ech.h"

#include <openssl/hpke.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include <stdexcept>

#include "base/out_of_memory.h"
#include "crypto/check.h"
#include "crypto/random.h"
#include "wire/reader.h"
#include "wire/writer.h"

namespace quicedge::crypto {
namespace {

constexpr const char* kConfigLabel = "ECHCONFIG";
// Clients pad shorter names to this length, so that a hello's size does not tell them apart.
constexpr size_t kPaddedNameLength = 64;
constexpr size_t kConfigIdOffset = 4;  // after the version and the length (RFC 9849 §4)

using PrivateKey = std::array<uint8_t, 32>;  // of X25519

bssl::UniquePtr<BIO> open_text(std::string_view text) {
  bssl::UniquePtr<BIO> source(BIO_new_mem_buf(text.data(), static_cast<int>(text.size())));
  must_allocate(source != nullptr);
  return source;
}

int no_password(char* /*out*/, int /*size*/, int /*writing*/, void* /*argument*/) {
  return 0;
}

std::shared_ptr<EVP_HPKE_KEY> new_key() {
  std::shared_ptr<EVP_HPKE_KEY> key(EVP_HPKE_KEY_new(), EVP_HPKE_KEY_free);
  must_allocate(key != nullptr);
  return key;
}

std::shared_ptr<EVP_HPKE_KEY> read_key(std::string_view pem) {
  const bssl::UniquePtr<EVP_PKEY> read(
      PEM_read_bio_PrivateKey(open_text(pem).get(), nullptr, no_password, nullptr));
  PrivateKey bytes;
  size_t size = bytes.size();
  auto key = new_key();
  const bool valid =
      read && EVP_PKEY_id(read.get()) == EVP_PKEY_X25519 &&
      EVP_PKEY_get_raw_private_key(read.get(), bytes.data(), &size) &&
      EVP_HPKE_KEY_init(key.get(), EVP_hpke_x25519_hkdf_sha256(), bytes.data(), size);
  ERR_clear_error();
  if (!valid) {
    throw std::invalid_argument(
        "this file has no X25519 private key; make one with `quicedge ech`");
  }
  return key;
}

wire::Buffer read_config_list(std::string_view pem) {
  uint8_t* data = nullptr;
  long size = 0;
  PEM_bytes_read_bio(&data, &size, nullptr, kConfigLabel, open_text(pem).get(), no_password,
                     nullptr);
  ERR_clear_error();
  const bssl::UniquePtr<uint8_t> owner(data);
  return wire::to_buffer({data, static_cast<size_t>(size)});
}

bool accepts(wire::Bytes config, const EVP_HPKE_KEY* key) {
  const bssl::UniquePtr<SSL_ECH_KEYS> trial(SSL_ECH_KEYS_new());
  must_allocate(trial != nullptr);
  const bool accepted = SSL_ECH_KEYS_add(trial.get(), 1, config.data(), config.size(), key) == 1;
  ERR_clear_error();
  return accepted;
}

// RFC 9849 §4.
std::string public_name_in(wire::Bytes config) {
  wire::Reader reader(config.subspan(kConfigIdOffset));
  reader.bytes(1 + 2);  // config_id, kem_id
  reader.prefixed16();  // public_key
  reader.prefixed16();  // cipher_suites
  reader.u8();          // maximum_name_length
  return std::string(wire::as_text(reader.prefixed8()));
}

// Ends the handshake as soon as TLS has shown the hello that it would go by.
ssl_select_cert_result_t keep_inner_hello(const SSL_CLIENT_HELLO* hello) {
  if (!SSL_ech_accepted(hello->ssl)) return ssl_select_cert_error;
  auto& message = *static_cast<wire::Buffer*>(SSL_get_app_data(hello->ssl));
  base::had_memory_for([&] {
    message.resize(SSL3_HM_HEADER_LENGTH + hello->client_hello_len);
    wire::Writer out(message);
    out.u32(SSL3_MT_CLIENT_HELLO << 24 | hello->client_hello_len);
    out.bytes({hello->client_hello, hello->client_hello_len});
  });
  return ssl_select_cert_error;
}

}  // namespace

std::string EchKey::generate_pem(const std::string& public_name) {
  const auto key = new_key();
  must(EVP_HPKE_KEY_generate(key.get(), EVP_hpke_x25519_hkdf_sha256()));
  uint8_t id = 0;
  fill_random({&id, 1});
  uint8_t* config = nullptr;
  size_t size = 0;
  if (!SSL_marshal_ech_config(&config, &size, id, key.get(), public_name.c_str(),
                              kPaddedNameLength)) {
    ERR_clear_error();
    throw std::invalid_argument("the public name must be a host name, such as example.com");
  }
  const bssl::UniquePtr<uint8_t> owner(config);
  wire::Buffer list(2 + size);
  wire::Writer writer(list);
  writer.u16(size);
  writer.bytes({config, size});

  PrivateKey bytes;
  must(EVP_HPKE_KEY_private_key(key.get(), bytes.data(), &size, bytes.size()));
  const bssl::UniquePtr<EVP_PKEY> pkcs8(
      EVP_PKEY_new_raw_private_key(EVP_PKEY_X25519, nullptr, bytes.data(), size));
  const bssl::UniquePtr<BIO> out(BIO_new(BIO_s_mem()));
  const uint8_t* text = nullptr;
  must_allocate(
      pkcs8 && out &&
      PEM_write_bio_PrivateKey(out.get(), pkcs8.get(), nullptr, nullptr, 0, nullptr, nullptr) &&
      PEM_write_bio(out.get(), kConfigLabel, "", list.data(), std::ssize(list)) > 0 &&
      BIO_mem_contents(out.get(), &text, &size));
  return std::string(wire::as_text({text, size}));
}

EchKey EchKey::from_pem(std::string_view pem) {
  EchKey result;
  result.key_ = read_key(pem);
  result.config_list_ = read_config_list(pem);
  wire::Reader outer(result.config_list_);
  wire::Reader list(outer.prefixed16());
  while (!list.empty()) {
    const wire::Bytes rest = list.rest();
    list.u16();  // version
    list.prefixed16();
    const wire::Bytes config = rest.first(rest.size() - list.rest().size());
    if (accepts(config, result.key_.get())) result.configs_.push_back(wire::to_buffer(config));
  }
  if (!outer.finished() || !list.ok() || result.configs_.empty()) {
    throw std::invalid_argument(
        "this file has no valid ECHCONFIG block for its key; make one with `quicedge ech`");
  }
  result.public_name_ = public_name_in(result.configs_.front());
  return result;
}

EchKeys::EchKeys(std::span<const EchKey> keys) : keys_(SSL_ECH_KEYS_new(), SSL_ECH_KEYS_free) {
  for (const EchKey& key : keys) {
    for (const wire::Buffer& config : key.configs_) {
      must_allocate(keys_ && SSL_ECH_KEYS_add(keys_.get(), /*is_retry_config=*/&key == keys.data(),
                                              config.data(), config.size(), key.key_.get()));
      config_ids_.set(config[kConfigIdOffset]);
    }
  }
}

void EchKeys::install(SSL_CTX* context) const {
  must_allocate(SSL_CTX_set1_ech_keys(context, keys_.get()));
}

EchDecrypter::EchDecrypter(std::shared_ptr<const EchKeys> keys)
    : keys_(std::move(keys)), context_(SSL_CTX_new(TLS_method()), SSL_CTX_free) {
  // The handshake never gets as far as a secret or a reply.
  static constexpr SSL_QUIC_METHOD kSilence = {
      .flush_flight = [](SSL*) { return 1; },
      .send_alert = [](SSL*, ssl_encryption_level_t, uint8_t) { return 1; }};
  must_allocate(context_ && SSL_CTX_set_quic_method(context_.get(), &kSilence));
  SSL_CTX_set_select_certificate_cb(context_.get(), keep_inner_hello);
  keys_->install(context_.get());
}

wire::Buffer EchDecrypter::decrypt(wire::Bytes client_hello) const {
  wire::Buffer inner;
  const bssl::UniquePtr<SSL> tls(SSL_new(context_.get()));
  must_allocate(tls && SSL_set_app_data(tls.get(), &inner));
  SSL_set_accept_state(tls.get());
  if (SSL_provide_quic_data(tls.get(), ssl_encryption_initial, client_hello.data(),
                            client_hello.size())) {
    SSL_do_handshake(tls.get());
  }
  ERR_clear_error();
  return inner;
}

}  // namespace quicedge::crypto
