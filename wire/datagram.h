#pragma once

#include "wire/address.h"

namespace quicedge::wire {

// RFC 9000 §14.1: the minimum size of a datagram that starts a connection. Every path must be able
// to carry it.
inline constexpr size_t kMinInitialDatagram = 1200;

enum class Ecn : uint8_t { not_ect = 0, ect1 = 1, ect0 = 2, ce = 3 };

// The neighbour that a frame came from, which is where its replies go.
struct Hop {
  MacAddress mac{};
  std::optional<uint16_t> vlan;  // the 802.1Q tag control field

  bool operator==(const Hop&) const = default;
};

struct Path {
  Endpoint local;
  Endpoint remote;
  Hop hop;
  // The load balancer whose PROXY header named `remote`, and which takes the replies. Otherwise
  // zero.
  Endpoint proxy;

  bool is_proxied() const { return proxy.port != 0; }
  // As the IP and UDP headers have it.
  Path on_wire() const { return {local, is_proxied() ? proxy : remote, hop}; }

  bool operator==(const Path&) const = default;
};

struct Datagram {
  Path path;
  Ecn ecn = Ecn::not_ect;
  Bytes payload;
};

// Takes outgoing datagrams, which are written straight into its buffers.
class DatagramSink {
 public:
  virtual ~DatagramSink() = default;

  // A buffer for one payload, the same one until send(). Empty while nothing more can be sent.
  virtual MutableBytes reserve() = 0;
  // Sends the first `size` bytes of the reserved space.
  virtual void send(const Path& path, Ecn ecn, size_t size) = 0;
  // The largest payload that the link carries toward `peer`.
  virtual size_t max_payload(const IpAddress& peer) const = 0;
};

// False if the sink has no buffer.
inline bool send_copy(DatagramSink& sink, const Path& path, Bytes payload) {
  const MutableBytes space = sink.reserve();
  if (space.size() < payload.size()) return false;
  std::ranges::copy(payload, space.begin());
  sink.send(path, Ecn::not_ect, payload.size());
  return true;
}

}  // namespace quicedge::wire
