#include "negotiation/client_hello.h"

#include "wire/reader.h"

namespace quicedge::negotiation {
namespace {

using wire::TransportError;

constexpr uint8_t kClientHello = 1;
constexpr uint16_t kServerName = 0;
constexpr uint16_t kAlpn = 16;
constexpr uint16_t kTransportParameters = 0x39;
constexpr uint16_t kEncryptedClientHello = 0xfe0d;

constexpr Refusal undecodable(std::string_view reason) {
  return {TransportError::tls_decode_error, reason};
}

// RFC 6066 §3. As in BoringSSL, the list holds one host name and nothing else.
bool read_server_name(wire::Bytes body, ClientHello& hello) {
  wire::Reader extension(body);
  wire::Reader list(extension.prefixed16());
  const uint8_t type = list.u8();
  const wire::Bytes name = list.prefixed16();
  if (!extension.finished() || !list.finished() || type != 0 || name.empty()) return false;
  hello.server_name = wire::as_text(name);
  return true;
}

// RFC 7301 §3.1.
bool read_alpn(wire::Bytes body, ClientHello& hello) {
  wire::Reader extension(body);
  wire::Reader list(extension.prefixed16());
  do {
    const wire::Bytes protocol = list.prefixed8();
    if (protocol.empty()) return false;
    hello.alpn.emplace_back(wire::as_text(protocol).data(), protocol.size());
  } while (!list.empty());
  return extension.finished();
}

// RFC 9849 §5. TLS checks the rest.
void read_ech(wire::Bytes body, ClientHello& hello) {
  wire::Reader extension(body);
  extension.bytes(1 + 4);  // type, cipher_suite
  hello.ech_config_id = extension.u8();
  hello.ech = Ech::unknown_key;
}

}  // namespace

std::optional<Refusal> read_client_hello(wire::Bytes message, ClientHello& hello) {
  wire::Reader outer(message);
  if (outer.u8() != kClientHello) {
    return Refusal{TransportError::tls_unexpected_message, "the first message is no ClientHello"};
  }
  wire::Reader body(outer.bytes(outer.u24()));
  body.bytes(2 + 32);  // legacy_version, random
  body.prefixed8();    // legacy_session_id
  body.prefixed16();   // cipher_suites
  body.prefixed8();    // legacy_compression_methods
  wire::Reader extensions(body.prefixed16());
  if (!outer.finished() || !body.finished()) return undecodable("the ClientHello is malformed");

  // With a duplicate extension, we could route by one name and serve another.
  std::optional<wire::Bytes> parameters;
  while (!extensions.empty()) {
    const uint16_t type = extensions.u16();
    const wire::Bytes value = extensions.prefixed16();
    if (!extensions.ok()) return undecodable("an extension is cut short");
    if (type == kServerName && (hello.server_name || !read_server_name(value, hello))) {
      return undecodable("server_name is malformed or came twice");
    }
    if (type == kAlpn && (!hello.alpn.empty() || !read_alpn(value, hello))) {
      return undecodable("ALPN is malformed or came twice");
    }
    if (type == kEncryptedClientHello) read_ech(value, hello);
    if (type == kTransportParameters) {
      if (parameters) return undecodable("the transport parameters came twice");
      parameters = value;
    }
  }

  // RFC 9001 §8.2.
  if (!parameters) {
    return Refusal{TransportError::tls_missing_extension, "there are no transport parameters"};
  }
  hello.transport_parameters = *parameters;
  return read_version_information(*parameters, hello.version_information);
}

}  // namespace quicedge::negotiation
