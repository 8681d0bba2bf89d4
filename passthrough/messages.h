// What one worker's passthrough tells another's, through the WorkerChannel.
#pragma once

#include "dataplane/worker_channel.h"
#include "passthrough/id_mark.h"
#include "wire/address.h"

namespace quicedge::passthrough {

enum MessageTag : uint32_t { kAddId, kRemoveId, kNeighbour, kMessageTags };

// With kAddId and kRemoveId.
struct IdMessage {
  IdMark id;
  uint32_t server = 0;  // that issued it
};

// With kNeighbour.
struct NeighbourMessage {
  wire::IpAddress address;
  wire::MacAddress mac{};
};

}  // namespace quicedge::passthrough
