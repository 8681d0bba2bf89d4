#include "balancer/health_scheduler.h"

#include "base/out_of_memory.h"

namespace quicedge::balancer {

void HealthScheduler::follow(std::span<const ResolvedPool> pools) {
  ++generation_;
  base::Duration delay{};
  for (const auto& [pool, members] : pools) {
    const std::optional<HealthCheck>& settings = pool->settings().health_check;
    for (const auto& server : members->servers) {
      const Key key{server->address.endpoint, server.get()};
      if (!settings) {
        checks_.erase(key);
        server->health.forget_checks();
        continue;
      }
      Check& check = checks_.try_emplace(key, *this, server).first->second;
      check.pool_ = pool;
      check.generation_ = generation_;
      if (!check.began_) {
        delay += spacing_;
        check.timer_.set(timers_.now().steady + delay % settings->interval);
      } else if (!check.probe_) {
        check.await_next();  // the interval may have changed
      }
    }
  }
  std::erase_if(checks_,
                [&](const auto& entry) { return entry.second.generation_ != generation_; });
}

bool HealthScheduler::deliver(const wire::Endpoint& sender, wire::Bytes datagram) {
  bool checked = false;
  for (auto at = checks_.lower_bound({sender, nullptr});
       at != checks_.end() && at->first.first == sender; ++at) {
    if (at->second.probe_) at->second.probe_->receive(datagram);
    checked = true;
  }
  return checked;
}

bool HealthScheduler::deliver_to_all(wire::Bytes datagram) {
  for (auto& [key, check] : checks_) {
    if (check.probe_) check.probe_->receive(datagram);
  }
  return !checks_.empty();
}

void HealthScheduler::Check::on_timer() {
  if (probe_) return fail({"the health check timed out"});
  began_ = scheduler_.timers_.now().steady;
  deadline_ = *began_ + settings().timeout;
  timer_.set(deadline_);
  if (!base::had_memory_for([&] { probe_ = scheduler_.make_probe_(*this); })) skip();
}

void HealthScheduler::Check::finish(const std::optional<CheckFailure>& failure) {
  server_->health.record_check(failure, settings(), scheduler_.timers_.now().steady - *began_);
  await_next();
}

void HealthScheduler::Check::skip() {
  server_->health.record_skipped_check();
  await_next();
}

void HealthScheduler::Check::await_next() {
  probe_.reset();
  timer_.set(*began_ + settings().interval);
}

}  // namespace quicedge::balancer
