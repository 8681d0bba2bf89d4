#pragma once

#include "app/control/channel.h"
#include "balancer/pool_set.h"
#include "crypto/secret.h"
#include "dataplane/device/inheritance.h"
#include "dataplane/old_processes.h"

namespace quicedge::app {

// What the old process tells the new one when an upgrade begins.
struct Legacy {
  // Of all the messages of an upgrade. A process takes over from one of this version or an earlier
  // one.
  static constexpr int kVersion = 1;

  std::shared_ptr<dataplane::OldProcess> process;  // the old one itself, still without sockets
  unsigned workers = 0;
  dataplane::OldProcesses older;  // from earlier upgrades
  dataplane::Inheritance device;
  crypto::ClusterSecrets id_secrets;
  std::optional<crypto::ClusterSecret> own_secret;
  balancer::SavedHealth health;
  std::optional<base::Duration> watchdog;
  std::optional<wire::Endpoint> admin_address;
  base::Descriptor admin_socket, control_socket, replay_filter;  // each may be empty
};

// Both throw std::exception. `first` is the message that began it.
void send_legacy(const Channel& channel, const Legacy& legacy);
Legacy receive_legacy(Channel& channel, const ControlMessage& first);

}  // namespace quicedge::app
