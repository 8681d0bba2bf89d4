#pragma once

#include <optional>
#include <string>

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

  // The manager kills a process that has not called alive() for this long.
  std::optional<base::Duration> watchdog() const { return watchdog_; }

 private:
  void send(std::string_view text, std::string_view value = {}) const;

  int socket_ = -1;
  std::string address_;
  std::optional<base::Duration> watchdog_;
};

}  // namespace quicedge::app
