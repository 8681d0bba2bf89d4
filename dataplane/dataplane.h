// A network device and the workers that poll it. Nothing above this header sees DPDK.
#pragma once

#include <functional>
#include <memory>

#include "dataplane/device/error.h"
#include "dataplane/device/features.h"
#include "dataplane/device/inheritance.h"
#include "dataplane/service.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// One per process. Its threads inherit the caller's signal mask.
class Dataplane {
 public:
  // Opens the device, which is all that needs privileges. Throws DeviceError.
  // With an inheritance, the workers stand by until take_over().
  explicit Dataplane(const Settings& settings, Inheritance* inheritance = nullptr);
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

  // For that same thread, at least once a second. It runs the driver's timers, sends MLD reports
  // when the link comes up, and resets a NIC that asks for it or is stuck. If that fails, the
  // device is gone.
  void maintain();

  // The steps of an upgrade, in order, for that same thread.

  // Old process: what the new one needs to open the device beside it.
  Inheritance bequeath() const;
  // New process: frames begin to queue for it.
  void start_receiving();
  // Old process: handles the frames that it has, and then uses these sockets, one for each worker.
  void hand_over(std::vector<base::Descriptor> sockets);
  // New process: begins to serve.
  void take_over(OldProcesses old_processes);
  // Old process, if the new one has failed. Throws DeviceError if the device is closed and does not
  // open.
  void take_back();
  // Old process: before the new one opens a device that only one can have, and in any case after.
  void close_device();
  void retire();
  // New process, after that. If it throws DeviceError, the workers go on serving, more slowly.
  void take_over_queues();

  // Old process: whether the new one is carrying our frames, is about to exit, or has exited.
  enum class Link : uint8_t { open, closing, closed };
  Link link_to_new_process() const;
  // Tells them that this process is about to exit.
  void dismiss_old_processes() const;
  // Tells the neighbours of our MAC address, for when it has changed.
  void announce_addresses();
  const OldProcesses& old_processes() const;
  // Forgets those that have exited, and returns them.
  OldProcesses collect_exited();
  const Settings& settings() const;
  // Stops receiving for Settings::retiring.
  void release_retiring();

  // The rest may be called from any thread.

  void report(base::MetricSink& sink) const;
  // When each worker last began a turn. Even an idle one begins several a second.
  std::vector<base::Instant> heartbeats() const;
  bool link_is_up() const;
  bool device_is_gone() const;
  wire::MacAddress mac() const;
  Features features() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace quicedge::dataplane
