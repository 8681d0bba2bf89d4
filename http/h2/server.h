#pragma once

#include "base/block_cache.h"
#include "engine/tcp/application.h"
#include "http/server.h"

namespace quicedge::http {

// HTTP/2 toward a client (RFC 9113).
std::unique_ptr<engine::TcpApplication> serve_http2(Server& server, engine::TcpChannel& channel,
                                                    base::BlockCache& blocks);

}  // namespace quicedge::http
