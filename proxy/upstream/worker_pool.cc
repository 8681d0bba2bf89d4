#include "proxy/upstream/worker_pool.h"

#include <map>

namespace quicedge::proxy {

WorkerPool::WorkerPool(ProxyContext& context, const balancer::SharedPool& shared,
                       const WorkerPool* previous)
    : context_(context), shared_(shared) {
  adopt(shared.first_members(), previous != nullptr ? previous->upstreams_ : upstreams_);
}

void WorkerPool::adopt(std::shared_ptr<const balancer::Members> members,
                       const std::vector<std::shared_ptr<Upstream>>& known) {
  std::map<const balancer::Backend*, std::shared_ptr<Upstream>> by_backend;
  for (const auto& upstream : known) by_backend[&upstream->backend()] = upstream;
  std::vector<std::shared_ptr<Upstream>> upstreams;
  for (const auto& backend : members->backends) {
    const auto& upstream = by_backend[backend.get()];
    upstreams.push_back(upstream ? upstream : std::make_shared<Upstream>(context_, backend));
  }
  picker_ = balancer::Picker(members->weights);
  upstreams_ = std::move(upstreams);
  members_ = std::move(members);
}

std::shared_ptr<Upstream> WorkerPool::pick(const wire::IpAddress& client,
                                           const std::vector<std::shared_ptr<Upstream>>& tried) {
  if (auto newer = shared_.members_newer_than(*members_)) adopt(std::move(newer), upstreams_);

  // An ejected backend is still a better bet than a certain 503.
  for (const bool last_resort : {false, true}) {
    const auto usable = [&](size_t index) {
      const auto& upstream = upstreams_[index];
      return upstream->backend().health.up() && (last_resort || !upstream->is_ejected()) &&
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
