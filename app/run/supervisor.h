#pragma once

#include "app/control/server.h"
#include "app/run/reload.h"
#include "app/run/signals.h"
#include "app/trace/session.h"
#include "app/upgrade/handover.h"

namespace quicedge::app {

// The main thread: it answers signals, the control socket and the service manager, and leaves
// packets to the workers.
class Supervisor {
 public:
  // Starts to serve, or throws std::exception. With `takeover`, it replaces the old process.
  Supervisor(std::string file, const config::Config& config, const Signals& signals,
             Takeover* takeover);

  Exit serve();

 private:
  void open_endpoints(const config::Config& config, Takeover* takeover);
  void apply(const config::Config& config, const balancer::HostAddresses& new_names);
  int wait(base::Duration limit);

  void on_request(Channel channel, ControlMessage request);
  void set_server(const Channel& channel, const ControlMessage& request);
  void begin_upgrade(Channel& channel, const ControlMessage& request);
  bool advance_upgrade();

  Exit shut_down(int signal);
  Exit finish_connections(int signal);
  void warn_of_open_connections() const;
  Overview overview(const HttpServer& server) const;

  const Signals& signals_;
  ServiceManager manager_;
  const std::string program_;
  const std::string invocation_ = systemd_invocation();
  const std::optional<wire::Endpoint> admin_address_;
  config::ProcessSettings process_;
  Reloader reloader_;
  std::unique_ptr<ControlServer> control_;
  std::optional<Instance> instance_;
  std::optional<TraceSession> trace_;
  std::optional<Handover> handover_;  // while an upgrade is under way
  base::Counter failed_upgrades_;
  std::optional<HttpServer> admin_;  // last, because its thread reads all the rest
};

}  // namespace quicedge::app
