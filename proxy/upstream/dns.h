// Name lookups. They block, so they run on threads of their own.
#pragma once

#include "balancer/settings.h"

namespace quicedge::proxy {

// By the hosts file and DNS, which gives a TTL; or else by system_look_up(). For a name of SRV
// records, it gives the addresses of their targets.
balancer::Resolution look_up_name(const std::string& name);

// The SRV records of one DNS response (RFC 2782).
struct ServiceRecords {
  std::vector<std::pair<std::string, balancer::Target>> targets;  // by host, without an address
  std::optional<uint32_t> ttl;                                    // the shortest, in seconds
};
ServiceRecords read_service_records(wire::Bytes response);

// By every source that the system is set up for.
std::vector<wire::IpAddress> system_look_up(const std::string& name);

}  // namespace quicedge::proxy
