#include "proxy/upstream/health_checker.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "base/log.h"
#include "base/service_thread.h"

namespace quicedge::proxy {

using namespace std::chrono_literals;

HealthChecker::HealthChecker(const Resolver& resolver)
    : resolver_(resolver), wake_(eventfd(1, EFD_CLOEXEC | EFD_NONBLOCK)) {
  if (!wake_) throw std::system_error(errno, std::generic_category(), "eventfd");
  thread_ =
      base::start_service_thread("health", [this](const std::stop_token& stop) { run(stop); });
}

void HealthChecker::wake() {
  eventfd_write(wake_.get(), 1);
}

void HealthChecker::run(const std::stop_token& stop) {
  const std::stop_callback on_stop(stop, [this] { wake(); });
  while (!stop.stop_requested()) {
    timers_.set_now({.steady = std::chrono::steady_clock::now()});
    if (eventfd_t count = 0; eventfd_read(wake_.get(), &count) == 0) follow_pools();
    poller_.collect();
    poller_.run_tasks();
    timers_.run_due();

    const auto pause = std::chrono::ceil<std::chrono::milliseconds>(timers_.next_deadline() -
                                                                    timers_.now().steady);
    std::array<pollfd, 2> sources = {{{wake_.get(), POLLIN}, {poller_.descriptor(), POLLIN}}};
    if (stop.stop_requested()) break;
    ::poll(sources.data(), sources.size(), static_cast<int>(std::max(pause, 0ms).count()));
  }
}

void HealthChecker::follow_pools() {
  rounds_.set(timers_.now().steady + 500ms);  // first, in case memory runs out below
  std::map<const balancer::Backend*, Watch> current;
  for (const auto& pool : resolver_.pools()) {
    const auto members = pool->members();
    for (const auto& backend : members->backends) {
      current.insert(watches_.extract(backend.get()));
      tend(current.try_emplace(backend.get(), Watch{backend}).first->second, pool);
    }
  }
  watches_ = std::move(current);
}

void HealthChecker::tend(Watch& watch, const std::shared_ptr<const balancer::SharedPool>& pool) {
  balancer::Backend& backend = *watch.backend;
  if (!pool->settings().health_check) {
    watch.probe.reset();
    backend.health.forget();
  } else if (watch.probe) {
    watch.probe->set_pool(pool);
  } else {
    watch.probe = std::make_unique<HealthProbe>(timers_, poller_, watch.backend, pool);
  }

  const base::Instant now = timers_.now().steady;
  const uint64_t troubles = backend.troubles.count;
  if (troubles == watch.troubles_logged || now < watch.quiet_until) return;
  const uint64_t fresh = troubles - std::exchange(watch.troubles_logged, troubles);
  base::log_warning("pool {}: {} failed {} request{}{}: {}", pool->settings().name, backend.label,
                    fresh, fresh == 1 ? "" : "s",
                    now < backend.troubles.ejected_until.load() ? " and is ejected" : "",
                    backend.troubles.latest.load());
  watch.quiet_until = now + 10s;
}

}  // namespace quicedge::proxy
