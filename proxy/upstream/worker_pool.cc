#include "proxy/upstream/worker_pool.h"

#include <map>

namespace quicedge::proxy {

WorkerPool::WorkerPool(http::ClientContext& context, unsigned worker, const balancer::Pool& shared,
                       const WorkerPool* previous)
    : context_(context), worker_(worker), shared_(shared), codec_(codec_for(shared.settings())) {
  adopt(shared.members_for(worker), previous != nullptr ? previous->upstreams_ : upstreams_);
}

void WorkerPool::adopt(std::shared_ptr<const balancer::Members> members,
                       const std::vector<std::shared_ptr<Upstream>>& known) {
  std::map<const balancer::Server*, std::shared_ptr<Upstream>> by_server;
  for (const auto& upstream : known) by_server[&upstream->server()] = upstream;
  std::vector<std::shared_ptr<Upstream>> upstreams;
  for (const auto& server : members->servers) {
    const auto& upstream = by_server[server.get()];
    upstreams.push_back(upstream ? upstream : std::make_shared<Upstream>(context_, codec_, server));
  }
  picker_ = balancer::Picker(members->weights);
  upstreams_ = std::move(upstreams);
  members_ = std::move(members);
}

std::shared_ptr<Upstream> WorkerPool::pick(const wire::IpAddress& client,
                                           const std::vector<std::shared_ptr<Upstream>>& tried) {
  if (const auto& latest = shared_.members_for(worker_); latest != members_) {
    adopt(latest, upstreams_);
  }

  // As a last resort, an ejected server is better than a certain 503.
  for (const bool last_resort : {false, true}) {
    const auto usable = [&](size_t index) {
      const auto& upstream = upstreams_[index];
      return upstream->server().health.is_available() && (last_resort || !upstream->is_ejected()) &&
             std::ranges::find(tried, upstream) == tried.end();
    };
    std::optional<size_t> chosen;
    switch (shared_.settings().policy) {
      case balancer::Policy::round_robin: chosen = picker_.round_robin(usable); break;
      case balancer::Policy::least_requests:
        chosen = picker_.least_loaded(usable, [&](size_t i) { return upstreams_[i]->load(); });
        break;
      case balancer::Policy::client_hash:
        chosen = members_->maglev.find(balancer::stable_hash(client.bytes()), usable);
        break;
    }
    if (chosen) return upstreams_[*chosen];
  }
  return nullptr;
}

}  // namespace quicedge::proxy
