// A network device and the workers that poll it. Nothing above this header sees DPDK.
#pragma once

#include <functional>
#include <memory>

#include "dataplane/device/error.h"
#include "dataplane/service.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// One per process. Its threads inherit the caller's signal mask.
class Dataplane {
 public:
  // Opens the device, which is all that needs privileges. Throws DeviceError.
  explicit Dataplane(const Settings& settings);
  ~Dataplane();
  Dataplane(const Dataplane&) = delete;
  Dataplane& operator=(const Dataplane&) = delete;

  // Starts the workers, and returns once all are serving. The factory runs on each worker's
  // thread, one at a time; what it throws is thrown here.
  void start(const ServiceFactory& factory);
  // Each worker destroys its Service, sends what that wrote, and ends. The destructor stops too.
  void stop();

  // Runs `task` on each worker's thread in turn, between two turns of its loop, and returns when
  // all have. What it throws is thrown here. For the thread that calls start() and stop().
  void for_each_service(const std::function<void(Service&)>& task);

  // The rest may be called from any thread.

  void report(base::MetricSink& sink) const;
  // When each worker last began a turn. Even an idle one begins several a second.
  std::vector<base::Instant> heartbeats() const;
  bool link_is_up() const;
  bool device_is_gone() const;
  wire::MacAddress mac() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace quicedge::dataplane
