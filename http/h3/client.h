#pragma once

#include "http/client.h"

namespace quicedge::http {

// HTTP/3 toward servers (RFC 9114), over the host's UDP sockets. It needs ConnectionOptions::tls.
const ClientCodec& http3_client();

}  // namespace quicedge::http
