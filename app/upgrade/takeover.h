#pragma once

#include "app/control/client.h"
#include "app/upgrade/legacy.h"
#include "edge/saved_state.h"

namespace quicedge::app {

// The new process's side of an upgrade. Until confirm() has returned, the old process takes the
// device back if this one fails. docs/architecture.md has the steps. All throw std::exception.
class Takeover {
 public:
  // Asks the process at this control socket for its legacy.
  explicit Takeover(const std::string& socket);

  Legacy& legacy() { return legacy_; }
  // One that no running process uses in its connection IDs.
  uint8_t generation() const;
  // The old processes' endpoints that `device` lacks.
  std::vector<wire::Endpoint> retiring(const dataplane::Settings& device) const;

  // Has the old process leave the device, and close it too if `exclusive`. Returns its state.
  edge::SavedState switch_over(bool exclusive);
  // Including the one that is being replaced.
  dataplane::OldProcesses old_processes() const;
  // Says that we are serving, and waits until the old process has closed its device.
  void confirm();
  // Whether the old process has been asked to reload since the upgrade began.
  bool reload_wanted() const { return reload_wanted_; }

 private:
  explicit Takeover(ControlReply reply);

  Channel channel_;
  Legacy legacy_;
  bool reload_wanted_ = false;
  std::vector<base::Descriptor> far_ends_;  // of the old process's sockets
};

}  // namespace quicedge::app
