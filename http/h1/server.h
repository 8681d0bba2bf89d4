#pragma once

#include "engine/tcp/application.h"
#include "http/server.h"

namespace quicedge::http {

// HTTP/1.1 and 1.0 toward a client (RFC 9112): one request at a time, in the order that they came.
std::unique_ptr<engine::TcpApplication> serve_http1(Server& server, engine::TcpChannel& channel);

}  // namespace quicedge::http
