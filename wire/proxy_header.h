// HAProxy's PROXY protocol, by which a proxy tells a server who its client is.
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

// As version 2 numbers them.
enum class ProxiedProtocol : uint8_t { tcp = 1, udp = 2 };

// At the start of `bytes`: version 2, or for TCP also version 1.
ProxyHeader read_proxy_header(Bytes bytes, ProxiedProtocol protocol = ProxiedProtocol::tcp);

// A version 2 header, ready to be sent.
class BinaryProxyHeader {
 public:
  static constexpr size_t kIpv4Size = 28, kIpv6Size = 52;

  BinaryProxyHeader(const Endpoint& client, const Endpoint& server, ProxiedProtocol protocol);

  Bytes bytes() const { return Bytes(space_).first(size_); }

 private:
  std::array<uint8_t, kIpv6Size> space_;
  size_t size_;
};

}  // namespace quicedge::wire
