#pragma once

#include "balancer/pool.h"
#include "engine/tcp/stream.h"
#include "http/h1/response_parser.h"

namespace quicedge::proxy {

// Checks one backend again and again: a GET on a new connection, which a 2xx or 3xx passes.
class HealthProbe final : private base::Task {
 public:
  // The first check begins at once. `pool` has a health check.
  HealthProbe(base::TimerQueue& timers, base::Poller& poller,
              std::shared_ptr<balancer::Backend> backend,
              std::shared_ptr<const balancer::SharedPool> pool);

  // After a reload.
  void set_pool(std::shared_ptr<const balancer::SharedPool> pool);

 private:
  void begin();
  void run() override;
  void read_response();
  // An empty `fault` is a pass.
  void conclude(std::string_view fault);
  void skip();
  void await_next();
  const balancer::HealthCheck& check() const { return *pool_->settings().health_check; }

  base::TimerQueue& timers_;
  base::Poller& poller_;
  std::shared_ptr<balancer::Backend> backend_;
  std::shared_ptr<const balancer::SharedPool> pool_;
  base::Timer timer_;  // the end of a check, or of the pause between two
  base::Instant began_;
  std::optional<engine::BackendSocket> socket_;
  http::ResponseParser parser_;
  std::string unsent_;
  std::string unparsed_;
};

}  // namespace quicedge::proxy
