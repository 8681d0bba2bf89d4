#include "balancer/health_log.h"

#include <utility>

#include "base/log.h"

namespace quicedge::balancer {
namespace {

constexpr base::Duration kFailureLogInterval = std::chrono::seconds(10);

}  // namespace

void HealthLog::update(const std::vector<ResolvedPool>& pools, base::Instant now) {
  ++round_;
  for (const auto& [pool, members] : pools) {
    for (const auto& server : members->servers) {
      Logged& logged = servers_[server];
      logged.round = round_;
      log_checks(pool->settings().name, *server, logged);
      log_failures(pool->settings().name, *server, logged, now);
    }
  }
  std::erase_if(servers_, [&](const auto& entry) { return entry.second.round != round_; });
}

void HealthLog::log_checks(const std::string& pool, const Server& server, Logged& logged) {
  // A server that has gone and come back since the last round gets both lines, once.
  const uint32_t changes = server.health.changes();
  if (changes - logged.changes > 2) logged.changes = changes - 2 + (changes - logged.changes) % 2;
  while (logged.changes != changes) {
    if (++logged.changes % 2 == 0) {
      base::log_info("pool {}: {} is up", pool, server.label);
    } else {
      base::log_warning("pool {}: {} is down: {}", pool, server.label,
                        server.health.last_check_failure().to_string());
    }
  }
}

void HealthLog::log_failures(const std::string& pool, const Server& server, Logged& logged,
                             base::Instant now) {
  const uint64_t failures = server.health.failures();
  if (failures == logged.failures || now < logged.quiet_until) return;
  const uint64_t count = failures - std::exchange(logged.failures, failures);
  base::log_warning("pool {}: {} failed {} request{}{}: {}", pool, server.label, count,
                    count == 1 ? "" : "s", server.health.is_ejected(now) ? " and is ejected" : "",
                    server.health.last_failure());
  logged.quiet_until = now + kFailureLogInterval;
}

}  // namespace quicedge::balancer
