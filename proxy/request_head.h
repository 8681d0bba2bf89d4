// From an HTTP/3 request to the head of an HTTP/1.1 one. Nothing that the client wrote reaches a
// backend without passing a check here.
#pragma once

#include "balancer/route.h"
#include "http/exchange.h"

namespace quicedge::proxy {

// The status that refuses a request which is malformed (RFC 9114 §4.1.2) or not served, or zero.
// The functions below take only requests that pass.
unsigned judge_request(const http::Request& request);

std::optional<uint64_t> declared_length(const http::Request& request);
// RFC 9110 §9.2.2.
bool is_idempotent(std::string_view method);
// Whether Max-Forwards says that the request ends here (RFC 9110 §7.6.2).
bool is_last_hop(const http::Request& request);

// The request line and the fields, but for the framing and the empty line. With a
// `websocket_key`, it is the opening handshake of RFC 6455 §4.1.
std::string write_request_head(const http::Request& request, std::string_view target,
                               const balancer::HeaderEdits& edits, std::string_view websocket_key);
// The lines of those trailers that may go on; nothing if one is malformed.
std::optional<std::string> write_trailers(const http::Fields& trailers,
                                          const balancer::HeaderEdits& edits);

std::string new_websocket_key();
// What Sec-WebSocket-Accept must answer it with.
std::string websocket_accept(std::string_view key);

}  // namespace quicedge::proxy
