#include "edge/proxied.h"

#include "dataplane/frame/parser.h"
#include "wire/proxy_header.h"

namespace quicedge::edge {
namespace {

std::optional<wire::Drop> take_header(dataplane::Arrival& arrival) {
  const auto [status, size, client] =
      wire::read_proxy_header(arrival.payload, wire::ProxiedProtocol::udp);
  if (status != wire::ProxyHeader::Status::complete) return wire::Drop::proxy_header;
  if (client && (!client->address.can_be_a_peer() || client->port == 0)) {
    return wire::Drop::impossible_source;
  }
  const auto kind = dataplane::classify_payload(arrival.payload.subspan(size));
  if (!kind) return wire::Drop::malformed_packet;
  arrival.kind = *kind;
  arrival.payload = arrival.payload.subspan(size);
  arrival.path.proxy = arrival.path.remote;
  if (client) arrival.path.remote = *client;
  return std::nullopt;
}

}  // namespace

size_t take_proxy_headers(std::span<const TrustedProxies> trusted,
                          std::span<dataplane::Arrival> burst, wire::DropCounters& drops) {
  size_t taken = 0;
  for (dataplane::Arrival& arrival : burst) {
    const auto proxies = std::ranges::find(trusted, arrival.path.local, &TrustedProxies::listener);
    if (proxies == trusted.end() || arrival.kind == dataplane::QuicClass::icmp_error ||
        !proxies->senders.contains(arrival.path.remote.address)) {
      continue;
    }
    if (const auto reason = take_header(arrival)) {
      arrival.disposition = dataplane::drop(drops, *reason);
    } else if (!arrival.steered) {
      ++taken;
    }
  }
  return taken;
}

}  // namespace quicedge::edge
