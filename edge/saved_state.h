#pragma once

#include <optional>
#include "passthrough/saved_flows.h"
#include "wire/datagram.h"

namespace quicedge::edge {

// What the old process's workers hand to the new one's, at the moment that the device changes
// hands.
struct SavedState {
  struct Datagram {
    wire::Path path;
    wire::Ecn ecn{};
    wire::Buffer payload;
  };

  passthrough::SavedFlows flows;
  std::vector<Datagram> first_flights;  // those that are not complete yet
};

// Every later release must be able to decode this format.
wire::Buffer encode(SavedState state);
// Null if it is malformed. Every index in the result is within its list.
std::optional<SavedState> decode_saved_state(wire::Bytes bytes);

}  // namespace quicedge::edge
