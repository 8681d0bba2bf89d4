// The client's side of the WebSocket opening handshake (RFC 6455 §4.1).
#pragma once

#include "http/exchange.h"

namespace quicedge::http {

std::string new_websocket_key();
// The Sec-WebSocket-Accept value that answers `key`.
std::string websocket_accept(std::string_view key);
// Whether the headers of a 101 response complete the handshake. If so, removes the accept value,
// which means nothing beyond this connection.
bool take_websocket_accept(Fields& fields, std::string_view key);

}  // namespace quicedge::http
