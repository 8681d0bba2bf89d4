#pragma once

#include "http/client.h"

namespace quicedge::http {

// HTTP/2 toward servers (RFC 9113), with or without TLS: many exchanges on each connection.
const ClientCodec& http2_client(bool tls);

}  // namespace quicedge::http
