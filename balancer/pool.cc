#include "balancer/pool.h"

namespace quicedge::balancer {

using Update = std::shared_ptr<const Members>;

Pool::Pool(PoolSettings settings) : settings_(std::move(settings)) {
  if (settings_.http.tls) tls_.emplace(*settings_.http.tls);
}

Pool::~Pool() {
  for (Slot& slot : slots_) delete slot.next.load();
}

void Pool::publish(const std::shared_ptr<const Members>& members, unsigned workers) {
  if (slots_.empty()) {
    slots_ = std::vector<Slot>(workers);
    for (Slot& slot : slots_) slot.current = members;
    return;
  }
  for (Slot& slot : slots_) delete slot.next.exchange(new Update(members));
}

const std::shared_ptr<const Members>& Pool::members_for(unsigned worker) const {
  Slot& slot = slots_[worker];
  if (slot.next.load(std::memory_order_relaxed) != nullptr) [[unlikely]] {
    const std::unique_ptr<Update> update(slot.next.exchange(nullptr));
    slot.current = std::move(*update);
  }
  return slot.current;
}

}  // namespace quicedge::balancer
