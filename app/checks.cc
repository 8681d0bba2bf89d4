#include "app/checks.h"

#include <fmt/core.h>
#include <pwd.h>

#include <set>

#include "app/config/access.h"
#include "base/log.h"
#include "dataplane/tcp/ports.h"
#include "passthrough/services.h"

namespace quicedge::app {
namespace {

using Level = dataplane::Finding::Level;

constexpr const char* kServiceUser = "quicedge";

// From a sentence that says what is wrong, and after a semicolon what to do.
dataplane::Finding failure_from(std::string_view subject, const std::runtime_error& error) {
  std::string_view text = error.what();
  if (text.ends_with('.')) text.remove_suffix(1);
  const size_t split = std::min(text.find("; "), text.size());
  return {Level::failure, subject, std::string(text.substr(0, split)),
          std::string(text.substr(std::min(split + 2, text.size())))};
}

bool is_the_services(const config::Config& config) {
  return config.files.front().string().ends_with("/etc/quicedge/quicedge.toml");
}

// A reload reads the files again, without privileges.
void examine_files(const config::Config& config, Purpose purpose, dataplane::Findings& findings) {
  const std::optional<std::string>& configured = config.process.user;
  const passwd* account = getpwnam(configured.value_or(kServiceUser).c_str());
  if (account == nullptr && configured) {
    findings.push_back({Level::failure, "user", fmt::format("User {} does not exist", *configured),
                        "create it, or change process.user"});
  }
  if (account == nullptr) return;
  const uid_t user = account->pw_uid;
  // The service's user matters for the installed file, and may not for another.
  const bool matters = configured || (purpose == Purpose::doctor && is_the_services(config));
  const Level level = purpose == Purpose::doctor ? Level::failure : Level::warning;
  for (const std::filesystem::path& file : std::set(config.files.begin(), config.files.end())) {
    if (!matters || config::is_readable_by(file, user)) continue;
    findings.push_back({level, "files",
                        fmt::format("{} cannot read {}",
                                    configured ? "A reload" : "The systemd service", file.string()),
                        config::advice_on_access(file, user)});
  }
}

void examine_pools(const config::Config& config, dataplane::Findings& findings) {
  const passthrough::PassthroughServices passthrough(config.dataplane);
  for (const balancer::PoolSettings& pool : config.routing.pools) {
    try {
      passthrough.check(pool);
    } catch (const std::runtime_error& error) {
      findings.push_back(failure_from("addresses", error));
    }
  }
}

// It opens each port as `run` would, and closes it again.
void examine_tcp(const dataplane::Settings& device, bool running, dataplane::Findings& findings) {
  for (const wire::Endpoint& port : device.tcp_ports) {
    const bool bridged = dataplane::needs_bridge(device, port.address);
    try {
      if (bridged || !running) dataplane::open_tcp_port(device, port);
    } catch (const std::runtime_error& error) {
      findings.push_back(failure_from("TCP", error));
      continue;
    }
    if (bridged && device.driver == dataplane::Driver::af_packet) {
      findings.push_back(
          {Level::warning, "TCP",
           fmt::format("The workers carry the packets of {}, and cannot take merged ones",
                       port.to_string()),
           fmt::format("assign the address to the host, or run `ethtool -K {} gro off`",
                       device.device)});
    } else {
      findings.push_back({Level::ok, "TCP",
                          fmt::format("{} {}", port.to_string(),
                                      bridged ? "can be served through a tun interface"
                                              : "can be served by the host's kernel")});
    }
  }
}

}  // namespace

dataplane::Findings examine(const config::Config& config, Purpose purpose, bool running) {
  dataplane::Findings findings = dataplane::examine(
      config.dataplane, {running, purpose == Purpose::doctor && is_the_services(config)});
  examine_tcp(config.dataplane, running, findings);
  examine_pools(config, findings);
  examine_files(config, purpose, findings);
  return findings;
}

void require_fit_machine(const config::Config& config, bool upgrading) {
  const dataplane::Findings findings = examine(config, Purpose::run, upgrading);
  for (const dataplane::Finding& finding : findings) {
    if (finding.level == Level::failure) throw std::runtime_error(finding.sentence());
  }
  for (const dataplane::Finding& finding : findings) {
    if (finding.level == Level::warning) base::log_warning("{}", finding.sentence());
  }
}

}  // namespace quicedge::app
