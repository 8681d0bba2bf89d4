#pragma once

#include <optional>
#include <string>

#include <sys/types.h>
#include "base/instant.h"

namespace quicedge::app {

// The sd_notify(3) protocol. Without a manager, it does nothing.
class ServiceManager {
 public:
  // Reads the environment, so it must come before any thread.
  ServiceManager();
  ~ServiceManager();
  ServiceManager(const ServiceManager&) = delete;
  ServiceManager& operator=(const ServiceManager&) = delete;

  void ready(std::string_view status) const;
  void reloading() const;
  void stopping(std::string_view status) const;
  void alive() const;
  // From now on, that process is the service, and this one sends nothing more.
  void hand_over_to(pid_t process);
  // systemd tells only the process that it has started as the main one.
  void inherit_watchdog(std::optional<base::Duration> period) {
    if (!watchdog_) watchdog_ = period;
  }

  // The manager kills a process that has not called alive() for this long.
  std::optional<base::Duration> watchdog() const { return watchdog_; }

 private:
  void send(std::string_view text, std::string_view value = {}) const;

  int socket_ = -1;
  std::string address_;
  std::optional<base::Duration> watchdog_;
};

// Tells one run of a systemd service from another. Empty outside a service that notifies.
std::string systemd_invocation();

}  // namespace quicedge::app
