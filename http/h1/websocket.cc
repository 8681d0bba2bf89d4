#include "http/h1/websocket.h"

#include "crypto/encoding.h"
#include "crypto/random.h"
#include "http/fields.h"

namespace quicedge::http {

std::string new_websocket_key() {
  std::array<uint8_t, 16> nonce{};
  crypto::fill_random(nonce);
  return crypto::to_base64(nonce);
}

std::string websocket_accept(std::string_view key) {
  const std::string text = std::string(key) + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
  return crypto::to_base64(crypto::sha1(wire::as_bytes(text)));
}

bool take_websocket_accept(Fields& fields, std::string_view key) {
  const auto upgrade = fields.find("upgrade");
  const auto accept = fields.find("sec-websocket-accept");
  if (!upgrade || !equal_ignoring_case(*upgrade, "websocket") || !accept ||
      *accept != websocket_accept(key)) {
    return false;
  }
  fields.remove_if([](const Field& field) { return field.name == "sec-websocket-accept"; });
  return true;
}

}  // namespace quicedge::http
