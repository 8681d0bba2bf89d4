// Conversions between our types and ngtcp2's.
#pragma once

#include <ngtcp2/ngtcp2.h>

#include <bit>

#include "base/instant.h"
#include "wire/connection_id.h"
#include "wire/datagram.h"

namespace quicedge::engine {

inline ngtcp2_tstamp to_ngtcp2(base::Instant time) {
  return time.time_since_epoch().count();
}

inline base::Instant to_instant(ngtcp2_tstamp time) {
  return time > INT64_MAX ? base::kNever : base::Instant(base::Duration(time));
}

inline ngtcp2_cid to_ngtcp2(const wire::ConnectionId& id) {
  ngtcp2_cid cid{.datalen = id.size()};
  std::ranges::copy(id.bytes(), cid.data);
  return cid;
}

inline wire::Bytes bytes_of(const ngtcp2_cid& cid) {
  return {cid.data, cid.datalen};
}

// A path in ngtcp2's form. The next hop is packed into its user_data, so that each path that ngtcp2
// remembers keeps its own MAC address and VLAN. Behind a proxy, ngtcp2 sees only the proxy.
class NativePath {
 public:
  NativePath() { ngtcp2_path_storage_zero(&storage_); }
  explicit NativePath(const wire::Path& path) : NativePath() {
    storage_.path.local.addrlen = path.local.to_sockaddr(storage_.local_addrbuf.sa);
    storage_.path.remote.addrlen =
        (path.is_proxied() ? path.proxy : path.remote).to_sockaddr(storage_.remote_addrbuf.sa);
    storage_.path.user_data =
        std::bit_cast<void*>(PackedHop{path.hop.mac, path.hop.vlan.value_or(0)});
  }
  NativePath(const NativePath&) = delete;
  NativePath& operator=(const NativePath&) = delete;

  ngtcp2_path* get() { return &storage_.path; }

  wire::Path path() const {
    const auto hop = std::bit_cast<PackedHop>(storage_.path.user_data);
    return {wire::Endpoint::from(storage_.local_addrbuf.sa),
            wire::Endpoint::from(storage_.remote_addrbuf.sa),
            {hop.mac, hop.vlan != 0 ? std::optional(hop.vlan) : std::nullopt}};
  }

 private:
  struct PackedHop {
    wire::MacAddress mac;
    uint16_t vlan;  // zero means untagged
  };

  ngtcp2_path_storage storage_;
};

}  // namespace quicedge::engine
