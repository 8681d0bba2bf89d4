#pragma once

#include <set>

#include <mutex>
#include "app/admin/site.h"
#include "app/command.h"
#include "app/config/config.h"
#include "app/control/channel.h"
#include "app/run/service_manager.h"
#include "base/background.h"

namespace quicedge::app {

// The half of a reload that may wait for a disk or for DNS. It changes nothing.
struct PreparedReload {
  // `known` are the host names whose addresses the running configuration has.
  PreparedReload(const std::string& file, const std::set<std::string>& known);

  std::optional<config::Config> config;  // none if the file has errors
  std::vector<std::string> problems;
  balancer::HostAddresses new_names;
};

// The settings that only an upgrade can change.
class UpgradeOnlySettings {
 public:
  explicit UpgradeOnlySettings(const config::Config& config)
      : device_(config.dataplane),
        server_id_(config.edge.server_id),
        admin_(config.admin),
        user_(config.process.user) {}

  std::vector<std::string_view> keys_changed_in(const config::Config& next) const;

 private:
  dataplane::Settings device_;
  std::optional<uint32_t> server_id_;
  std::optional<wire::Endpoint> admin_;
  std::optional<std::string> user_;
};

// Reloads a running instance without ever making the main thread wait, and tells those who asked.
class Reloader {
 public:
  // Puts a configuration in force. If it throws, nothing has changed.
  using Apply =
      std::function<void(const config::Config&, const balancer::HostAddresses& new_names)>;

  Reloader(std::string file, const config::Config& running, const ServiceManager& manager,
           Apply apply);

  // From SIGHUP, or from `quicedge reload`, which waits on that channel.
  void request() { wanted_ = true; }
  void request(Channel& channel);  // it may move from it
  bool is_busy() const { return running_ || wanted_; }
  // Call it often while is_busy().
  void advance();

  const std::set<std::string>& host_names() const { return host_names_; }
  // For any thread.
  void report(Overview& overview) const;

 private:
  void begin();
  Exit finish(std::vector<std::string>& lines);
  void conclude(Exit status, std::span<const std::string> lines);

  const std::string file_;
  const UpgradeOnlySettings upgrade_only_;
  const ServiceManager& manager_;
  const Apply apply_;
  std::set<std::string> host_names_;
  bool wanted_ = false;
  std::optional<base::Background<PreparedReload>> running_;
  base::Instant began_;
  std::vector<Channel> waiting_, waiting_for_next_;

  base::Counter done_, failed_;
  std::atomic<bool> last_failed_ = false;
  mutable std::mutex mutex_;  // of pending_keys_
  std::vector<std::string_view> pending_keys_;
};

}  // namespace quicedge::app
