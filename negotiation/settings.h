#pragma once

#include "base/instant.h"
#include "wire/access_list.h"
#include "wire/version.h"

namespace quicedge::negotiation {

// The three sets of RFC 9368 §5.
struct VersionSets {
  enum class Prefer : uint8_t { client, server };

  // Versions that a connection may end up in.
  wire::VersionList acceptable = {wire::Version::v2, wire::Version::v1};
  // What Version Negotiation packets list.
  wire::VersionList offered = acceptable;
  // What version_information declares, and clients check a Version Negotiation packet against.
  wire::VersionList fully_deployed = offered;
  // Whose order picks among compatible versions. The server's is that of `acceptable`.
  Prefer prefer = Prefer::client;
  // Switches away from an acceptable original version only if it and the new one are both fully
  // deployed. Any other switch can look like a downgrade to a client that came through Version
  // Negotiation.
  bool switch_among_fully_deployed = false;
};

// All limits are per worker.
struct AdmissionSettings {
  enum class Retry : uint8_t { automatic, always, never };

  Retry retry = Retry::automatic;
  size_t max_connections = 100'000;
  size_t max_half_open = 4'096;
  // New connections per second from one validated IPv4 /24 or IPv6 /56. Zero means no limit.
  size_t prefix_rate = 2'000;
  size_t max_flights = 4'096;
  size_t max_flight_bytes = size_t{16} << 20;
  base::Duration flight_timeout = std::chrono::seconds(3);
  size_t max_flows = 1'000'000;
  size_t max_unanswered_flows = 65'536;
  size_t prefix_flows = 32'768;  // that are safe from eviction
  // To servers on this host, over all workers. Each takes a socket, and one of the host's ports.
  size_t max_local_flows = 16'384;
  size_t handshakes_per_turn = 4;
  size_t resets_per_second = 1'000;
  base::Duration retry_token_lifetime = std::chrono::seconds(10);
  base::Duration new_token_lifetime = std::chrono::hours(24);
  // RFC 9308 §8.1, and other services that answer any datagram.
  std::vector<uint16_t> blocked_source_ports = {0,   7,   17,  19,   53,   111,  123,
                                                137, 161, 389, 1900, 5353, 11211};
  // For the listeners that have one.
  std::vector<std::pair<wire::Endpoint, wire::AccessList>> access;
};

}  // namespace quicedge::negotiation
