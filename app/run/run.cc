#include "app/run/run.h"

#include <fcntl.h>

#include <csignal>

#include "app/embedded.h"
#include "app/run/instance.h"
#include "app/run/privileges.h"
#include "app/run/reload.h"
#include "app/run/service_manager.h"
#include "base/background.h"
#include "base/log.h"
#include "crypto/library.h"
#include "engine/quic/library.h"

namespace quicedge::app {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// A reload that has taken this long gives way to a newer one.
constexpr base::Duration kSlowReload = 1s;

// If one of them were closed, a socket would get its number, and then the log's lines.
void fill_standard_descriptors() {
  for (int number = STDIN_FILENO; number <= STDERR_FILENO; ++number) {
    if (fcntl(number, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

// Blocks these signals in this thread and all that it starts, so that only wait() receives them.
class Signals {
 public:
  Signals() {
    sigemptyset(&set_);
    for (const int number : {SIGHUP, SIGINT, SIGTERM}) sigaddset(&set_, number);
    pthread_sigmask(SIG_SETMASK, &set_, nullptr);
    // A closed log pipe, or a log file at its size limit, must not kill the process.
    std::signal(SIGPIPE, SIG_IGN);
    std::signal(SIGXFSZ, SIG_IGN);
  }

  // The signal's number, or -1 if none came in time.
  int wait(base::Duration limit) const {
    const timespec timeout{limit / 1s, (limit % 1s).count()};
    return sigtimedwait(&set_, nullptr, &timeout);
  }

  // Whether the next wait() will return SIGINT or SIGTERM, or the one after it.
  static bool stop_is_pending() {
    sigset_t pending;
    sigpending(&pending);
    return sigismember(&pending, SIGINT) == 1 || sigismember(&pending, SIGTERM) == 1;
  }

  // Meanwhile, they end the process.
  auto unblocked(auto work) const {
    sigset_t before;
    pthread_sigmask(SIG_UNBLOCK, &set_, &before);
    const base::Handle<sigset_t, base::restore_signal_mask> restore(&before);
    return work();
  }

 private:
  sigset_t set_{};
};

// A signal to stop does not wait for DNS: the names then get no addresses.
balancer::HostAddresses look_up_until_stopped(const std::set<std::string>& names) {
  balancer::HostAddresses none;
  for (const std::string& name : names) none.try_emplace(name);
  base::Background<balancer::HostAddresses> lookups("lookup",
                                                    [names] { return proxy::look_up_all(names); });
  for (; !lookups.is_finished(); std::this_thread::sleep_for(1ms)) {
    if (Signals::stop_is_pending()) return none;
  }
  return lookups.take();
}

// The main thread: it answers signals and the service manager, and leaves packets to the workers.
class Supervisor {
 public:
  Supervisor(std::string file, const config::Config& config, const Signals& signals)
      : file_(std::move(file)),
        signals_(signals),
        restart_only_(config),
        drain_timeout_(config.process.drain_timeout),
        host_names_(proxy::host_names_in(config.routing.pools)) {
    if (engine::quic_library_is_outdated()) {
      base::log_warning(
          "this build uses {}, which has known faults; it is not for production. Run scripts/build "
          "again with access to Debian's archive.",
          engine::quic_library());
    }
    // Bind before privileges are dropped, and before the device is opened, so that a second copy
    // of the process fails without touching the device.
    if (config.admin) admin_.emplace(*config.admin);
    instance_.emplace(config, [this] { return look_up_until_stopped(host_names_); });
    if (admin_) {
      // Its thread must not read admin_, which is emptied before the thread is joined.
      admin_->start(AdminSite{[this] { return instance_->condition(); },
                              [this, &server = *admin_] { return overview(server); }});
      base::log_info("Status at http://{}/status", config.admin->to_string());
    }
    for (const wire::Endpoint& listener : config.dataplane.listeners) {
      base::log_info("Listening on {} ({})", listener.to_string(), config.dataplane.device);
    }
    base::log_info("Ready: quicedge {}, {} worker{}, accepting {}", kRelease,
                   config.dataplane.workers, config.dataplane.workers == 1 ? "" : "s",
                   wire::to_string(config.versions.acceptable));
    manager_.ready("Serving");
  }

  Exit serve() {
    int signal = 0;
    for (bool reload_wanted = false; signal != SIGTERM && signal != SIGINT;) {
      if (instance_->device_is_gone()) {
        base::log_error("The network device has been removed; start again once it is back");
        return Exit::failed;
      }
      instance_->return_memory();
      if (reload_ && reload_->is_finished()) finish_reload();
      const bool may_begin = !reload_ || Clock::now() - reload_began_ > kSlowReload;
      if (may_begin && std::exchange(reload_wanted, false)) begin_reload();
      signal = wait(reload_ ? 2ms : 1000ms);
      reload_wanted |= signal == SIGHUP;
    }
    manager_.stopping(signal == SIGTERM ? "Draining" : "Stopping");
    if (signal == SIGTERM) drain();
    if (const uint64_t left = instance_->open_connections()) {
      base::log_warning("Closing the connections that are still open: {}", left);
    }
    return Exit::done;
  }

 private:
  int wait(base::Duration limit) const {
    if (const auto watchdog = manager_.watchdog()) {
      if (instance_->workers_are_alive()) manager_.alive();
      limit = std::min(limit, *watchdog / 3);
    }
    return signals_.wait(limit);
  }

  void begin_reload() try {
    manager_.reloading();
    reload_began_ = Clock::now();
    reload_.emplace("reload",
                    [file = file_, known = host_names_] { return PreparedReload(file, known); });
  } catch (const std::exception& error) {
    base::log_error("Cannot begin to reload: {}", error.what());
    report_reload(false);
  }

  void finish_reload() {
    const bool done = try_reload();
    reload_.reset();
    report_reload(done);
  }

  void report_reload(bool done) {
    (done ? reloads_ : failed_reloads_).add();
    last_reload_failed_ = !done;
    if (done) {
      base::log_info("Reloaded {}", file_);
    } else {
      base::log_error("Reload failed; the previous configuration is still in use");
    }
    manager_.ready(done ? "Serving" : "Reload failed; serving the previous configuration");
  }

  bool try_reload() try {
    const auto [config, problems, new_names] = reload_->take();
    for (const std::string& line : problems) {
      base::log(config ? base::LogLevel::warning : base::LogLevel::error, "{}", line);
    }
    if (!config) return false;
    std::set<std::string> names = proxy::host_names_in(config->routing.pools);
    instance_->reconfigure(*config, new_names);
    host_names_ = std::move(names);
    drain_timeout_ = config->process.drain_timeout;
    base::set_log_level(config->process.log_level);
    for (const std::string_view key : restart_only_.keys_changed_in(*config)) {
      base::log_warning("{} has changed, which needs a restart; the old value is still in use",
                        key);
    }
    return true;
  } catch (const std::exception& error) {
    base::log_error("{}", error.what());
    return false;
  }

  void drain() {
    const base::Instant deadline = Clock::now() + drain_timeout_;
    instance_->drain();
    base::log_info("Draining connections for up to {} s; send SIGINT to stop immediately",
                   std::chrono::duration<double>(drain_timeout_).count());
    while (instance_->open_connections() > 0 && Clock::now() < deadline) {
      if (wait(10ms) == SIGINT) return;
    }
  }

  Overview overview(const HttpServer& server) const {
    Overview overview = instance_->overview();
    Metrics& metrics = overview.metrics;
    constexpr std::string_view kHelp = "Configuration reloads, by result.";
    metrics.counter("reloads_total", kHelp, {{"result", "done"}}, reloads_.value());
    metrics.counter("reloads_total", kHelp, {{"result", "failed"}}, failed_reloads_.value());
    metrics.gauge("last_reload_failed", "1 if the most recent configuration reload failed.", {},
                  last_reload_failed_);
    metrics.counter("admin_failures_total",
                    "Times that the admin endpoint ran out of file descriptors or memory.", {},
                    server.failures());
    metrics.counter("log_lost_lines_total", "Log lines that standard error did not take.", {},
                    base::lost_log_lines());
    metrics.gauge("build_info", "Always 1; the labels give the release and the TLS library.",
                  {{"release", kRelease}, {"tls", crypto::tls_library()}}, 1);
    return overview;
  }

  const std::string file_;
  const Signals& signals_;
  const ServiceManager manager_;
  const RestartOnlySettings restart_only_;
  base::Duration drain_timeout_;
  std::set<std::string> host_names_;
  std::optional<base::Background<PreparedReload>> reload_;  // while one is under way
  base::Instant reload_began_;
  base::Counter reloads_, failed_reloads_;
  std::atomic<bool> last_reload_failed_ = false;
  std::optional<Instance> instance_;
  std::optional<HttpServer> admin_;  // last, because its thread reads all the rest
};

}  // namespace

Exit run(const std::string& file) {
  fill_standard_descriptors();
  const Signals signals;
  base::start_log();
  auto config = signals.unblocked([&] { return load_config(file); });
  if (!config) return Exit::usage;
  base::set_log_level(config->process.log_level);
  raise_descriptor_limit();
  Exit status{};
  {
    Supervisor supervisor(file, *config, signals);
    config.reset();  // or its keys would stay in memory after a reload has replaced them
    status = supervisor.serve();
  }
  base::log_info("Stopped");
  return status;
}

}  // namespace quicedge::app
