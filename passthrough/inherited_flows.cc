#include "passthrough/inherited_flows.h"

#include "passthrough/flows.h"

namespace quicedge::passthrough {

InheritedFlows::InheritedFlows(const SavedFlows& saved, unsigned workers) {
  homes_.reserve(2 * saved.flows.size());
  for (const auto& [flow, history, listener, source, former_worker] : saved.flows) {
    // With as many workers as before, the device most likely spreads the clients as before.
    const bool stays = workers == saved.workers || flow.port == 0;
    const auto wanted =
        static_cast<uint8_t>((stays ? former_worker : flow.port - kCheckPort) % workers);
    // A client's flows stay together.
    const uint8_t worker =
        homes_.try_emplace({flow.client, listener}, Home{wanted}).first->second.worker;
    ++homes_.at({flow.client, listener}).flows;
    ++holds_;
    if (flow.port == 0) continue;
    homes_[{saved.servers[flow.server].address, {source, flow.port}}] = {worker, 1};
    ++holds_;
  }
}

const InheritedFlows::Home* InheritedFlows::find(const wire::Path& path) const {
  const auto found = homes_.find({path.remote, path.local});
  return found != homes_.end() && found->second.count() > 0 ? &found->second : nullptr;
}

std::optional<unsigned> InheritedFlows::worker_for(const wire::Path& path) const {
  const Home* home = find(path);
  return home != nullptr ? std::optional(home->worker) : std::nullopt;
}

void InheritedFlows::hold(const wire::Path& path) {
  if (const Home* home = find(path)) {
    ++home->count();
    ++holds_;
  }
}

void InheritedFlows::release(const wire::Path& path) {
  if (const Home* home = find(path)) {
    --home->count();
    --holds_;
  }
}

}  // namespace quicedge::passthrough
