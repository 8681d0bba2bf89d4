#pragma once

#include "http/client.h"

namespace quicedge::http {

// HTTP/1.1 toward servers (RFC 9112): one exchange at a time on each connection, with keep-alive.
const ClientCodec& http1_client();

}  // namespace quicedge::http
