// The state that an old process hands to the new one in an upgrade.
#include "edge/saved_state.h"
#include "passthrough/inherited_flows.h"
#include "tests/fuzz/target.h"

namespace quicedge::fuzz {
namespace {

void check(Bytes input) {
  const auto state = edge::decode_saved_state(input);
  if (!state) return;
  const Buffer canonical = edge::encode(*state);
  REQUIRE(canonical.size() == input.size());
  REQUIRE(edge::encode(edge::decode_saved_state(canonical).value()) == canonical);

  const passthrough::InheritedFlows inherited(state->flows, 3);
  for (const passthrough::SavedFlows::Entry& entry : state->flows.flows) {
    REQUIRE(inherited.worker_for({entry.listener, entry.flow.client}).value_or(0) < 3);
  }
}

Seeds seeds() {
  const wire::Path path = path_from();
  edge::SavedState state{.first_flights = {{path, wire::Ecn::ce, hex("c000000001")}}};
  state.flows = {.workers = 2,
                 .servers = {{"pool", path.local}},
                 .flows = {{.flow = {.client = path.remote, .port = 2000, .recorded = true},
                            .listener = path.local}},
                 .records = {{"example.test", wire::Version::v2}},
                 .neighbours = {{path.local.address}}};
  REQUIRE(edge::decode_saved_state(edge::encode(state)).has_value());
  return {edge::encode({}), edge::encode(state)};
}

const Target kTarget("handover", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
