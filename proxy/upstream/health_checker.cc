#include "proxy/upstream/health_checker.h"

#include <poll.h>
#include <sys/eventfd.h>

#include "base/service_thread.h"
#include "proxy/upstream/health_probe.h"

namespace quicedge::proxy {

using namespace std::chrono_literals;

HealthChecker::HealthChecker(balancer::PoolSet& pools)
    : pools_(pools),
      wake_(eventfd(1, EFD_CLOEXEC | EFD_NONBLOCK)),
      scheduler_(timers_, /*spacing=*/{}, [this](balancer::HealthScheduler::Check& check) {
        return std::make_unique<HttpProbe>(context_, check);
      }) {
  if (!wake_) throw std::system_error(errno, std::generic_category(), "eventfd");
  thread_ =
      base::start_service_thread("health", [this](const std::stop_token& stop) { run(stop); });
  pools_.observe([this] { wake(); });
}

HealthChecker::~HealthChecker() {
  pools_.observe(nullptr);
}

void HealthChecker::wake() const {
  eventfd_write(wake_.get(), 1);
}

void HealthChecker::run(const std::stop_token& stop) {
  const std::stop_callback on_stop(stop, [this] { wake(); });
  while (!stop.stop_requested()) {
    timers_.set_now({.steady = std::chrono::steady_clock::now()});
    if (eventfd_t count = 0; eventfd_read(wake_.get(), &count) == 0) pools_changed_ = true;
    if (pools_changed_) follow_pools();
    context_.poller.collect();
    context_.poller.run_tasks();
    timers_.run_due();

    const base::Instant now = timers_.now().steady;
    const auto pause = std::chrono::ceil<std::chrono::milliseconds>(
        std::clamp(timers_.next_deadline(), now, now + 1h) - now);
    std::array<pollfd, 2> sources = {
        {{wake_.get(), POLLIN}, {context_.poller.descriptor(), POLLIN}}};
    if (stop.stop_requested()) break;
    ::poll(sources.data(), sources.size(), static_cast<int>(pause.count()));
  }
}

void HealthChecker::follow_pools() {
  std::vector<balancer::ResolvedPool> pools = pools_.pools();
  std::erase_if(pools, [](const auto& entry) { return entry.pool->settings().passes_through(); });
  scheduler_.follow(pools);
  pools_changed_ = false;  // last, in case memory runs out above
}

}  // namespace quicedge::proxy
