// HAProxy's PROXY protocol, by which a proxy tells a server who its TCP client is.
#pragma once

#include "wire/address.h"

namespace quicedge::wire {

struct ProxyHeader {
  static constexpr size_t kMaxSize = 4096;

  enum class Status : uint8_t { complete, incomplete, malformed };

  Status status = Status::malformed;
  size_t size = 0;
  std::optional<Endpoint> client;  // none for a proxy's own connection, such as a health check
};

// Version 1 or 2, at the start of `bytes`.
ProxyHeader read_proxy_header(Bytes bytes);
// Version 2.
Buffer write_proxy_header(const Endpoint& client, const Endpoint& server);

}  // namespace quicedge::wire
