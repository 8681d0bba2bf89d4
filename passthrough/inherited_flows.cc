#include "passthrough/inherited_flows.h"

#include <algorithm>
#include "passthrough/flows.h"

namespace quicedge::passthrough {

InheritedFlows::InheritedFlows(const SavedFlows& saved, unsigned workers,
                               std::span<const wire::Endpoint> configured) {
  homes_.reserve(2 * saved.flows.size());
  for (const auto& [flow, history, listener, source, former_worker] : saved.flows) {
    // With as many workers as before, the device most likely spreads the clients as before.
    const bool stays = workers == saved.workers || flow.port == 0;
    const auto wanted =
        static_cast<uint8_t>((stays ? former_worker : flow.port - kCheckPort) % workers);
    // A client's flows stay together.
    const Home first{wanted, std::ranges::count(configured, listener) == 0};
    const Home& home = homes_.try_emplace({flow.client, listener}, first).first->second;
    count(home, 1);
    if (flow.port == 0) continue;
    const Home back{home.worker,
                    std::ranges::count(configured, source, &wire::Endpoint::address) == 0};
    count(homes_[{saved.servers[flow.server].address, {source, flow.port}}] = back, 1);
  }
}

void InheritedFlows::count(const Home& home, int change) {
  home.count() += change;
  holds_ += change;
  if (home.retiring) retiring_holds_ += change;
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
  if (const Home* home = find(path)) count(*home, 1);
}

void InheritedFlows::release(const wire::Path& path) {
  if (const Home* home = find(path)) count(*home, -1);
}

}  // namespace quicedge::passthrough
