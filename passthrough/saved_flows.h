#pragma once

#include <string>
#include <vector>
#include "passthrough/flow.h"
#include "passthrough/messages.h"
#include "passthrough/snapshot.h"
#include "wire/version.h"

namespace quicedge::passthrough {

// What the trace and the connection log say of a flow. Only a recorded flow has one.
struct FlowRecord {
  std::string server_name;  // empty if the flow began with a migration
  wire::Version version{};
  base::Instant began;
  uint64_t bytes_received = 0;  // from the client
  uint64_t bytes_sent = 0;
};

// All workers' flows, in terms that do not depend on the configuration, for an upgrade.
struct SavedFlows {
  struct Server {
    std::string pool;
    wire::Endpoint address;
    Method method;
    base::Duration idle_timeout{};
  };
  struct Entry {
    Flow flow;  // `server` is an index into `servers`; `listener` and `source` are not used
    FlowHistory history;
    wire::Endpoint listener;
    wire::IpAddress source;
    uint8_t worker = 0;
  };

  uint8_t workers = 0;
  std::vector<Server> servers;
  std::vector<Entry> flows;
  std::vector<FlowRecord> records;  // of the flows that are recorded, in their order
  std::vector<NeighbourMessage> neighbours;

  // Removes the flows whose listener or source address is not among these.
  void keep_only(const std::vector<wire::Endpoint>& endpoints);
};

}  // namespace quicedge::passthrough
