#include "app/run/supervisor.h"

#include "app/checks.h"

#include <boost/json/array.hpp>
#include "app/embedded.h"
#include "base/log.h"
#include "crypto/library.h"

namespace quicedge::app {

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// Each keeps its memory, and connection IDs have room for no more than 255.
constexpr size_t kMaxOldProcesses = 32;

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

}  // namespace

Supervisor::Supervisor(std::string file, const config::Config& config, const Signals& signals,
                       Takeover* takeover)
    : signals_(signals),
      program_(identify_program()),
      admin_address_(config.admin),
      process_(config.process),
      reloader_(std::move(file), config, manager_, std::bind_front(&Supervisor::apply, this)) {
  // Bind before privileges are dropped, and before the device is opened, so that a second copy of
  // the process fails without touching the device.
  open_endpoints(config, takeover);
  require_fit_machine(config, /*upgrading=*/takeover != nullptr);
  instance_.emplace(
      config, [this] { return look_up_until_stopped(reloader_.host_names()); }, takeover);
  trace_.emplace(*instance_);
  if (takeover != nullptr) {
    control_->own_file(true);
    if (takeover->reload_wanted()) reloader_.request();
    manager_.inherit_watchdog(takeover->legacy().watchdog);
  }
  if (admin_) {
    // Its thread must not read admin_, which is emptied before the thread is joined.
    admin_->start(AdminSite{[this] { return instance_->condition(); },
                            [this, &server = *admin_] { return overview(server); }});
    base::log_info("Status at http://{}/status", config.admin->to_string());
  }
  for (const wire::Endpoint& listener : config.dataplane.listeners) {
    base::log_info("Listening on {} ({})", listener.to_string(), config.dataplane.device);
  }
  for (const engine::TcpPortSettings& port : config.edge.tcp_ports) {
    base::log_info("Listening on TCP {} ({})", port.endpoint.to_string(),
                   port.https_port != 0 ? "plain HTTP" : "TLS");
  }
  base::log_info("Ready: quicedge {}, {} worker{}, accepting {}", kRelease,
                 config.dataplane.workers, config.dataplane.workers == 1 ? "" : "s",
                 wire::to_string(config.versions.acceptable));
  manager_.ready("Serving");
}

void Supervisor::open_endpoints(const config::Config& config, Takeover* takeover) {
  Legacy none;
  Legacy& legacy = takeover != nullptr ? takeover->legacy() : none;
  if (takeover != nullptr) {
    control_ = std::make_unique<ControlServer>(find_control_socket(config),
                                               std::move(legacy.control_socket));
  } else if (const auto path = control_path(config.process.control_socket)) {
    control_ = std::make_unique<ControlServer>(*path);
  }
  if (control_ && config.process.user) control_->give_to(*config.process.user);
  if (!config.admin) return;
  const auto& former = legacy.admin_address;
  const auto is_any = [](const wire::Endpoint& endpoint) {
    return endpoint.address == endpoint.address.prefix(0);
  };
  if (former && former != config.admin && former->port == config.admin->port &&
      (is_any(*former) || is_any(*config.admin))) {
    throw std::runtime_error(
        fmt::format("admin.address cannot move from {} to {} in one step, since the two overlap; "
                    "upgrade to another port first.",
                    former->to_string(), config.admin->to_string()));
  }
  admin_.emplace(*config.admin, legacy.admin_address == config.admin
                                    ? std::move(legacy.admin_socket)
                                    : base::Descriptor());
}

void Supervisor::apply(const config::Config& config, const balancer::HostAddresses& new_names) {
  config::ProcessSettings process = config.process;
  const bool moves = process.control_socket != process_.control_socket;
  const auto path = control_path(process.control_socket);
  const bool is_there = path && control_ && control_->path() == *path;
  auto control = moves && path && !is_there ? std::make_unique<ControlServer>(*path) : nullptr;
  instance_->reconfigure(config, new_names);
  if (moves && !is_there) control_ = std::move(control);
  process_ = std::move(process);
  base::set_log_level(process_.log_level);
}

Exit Supervisor::serve() {
  for (;;) {
    if (instance_->device_is_gone()) {
      base::log_error(
          "The network device has been removed, or has failed; start again once it is back");
      return Exit::failed;
    }
    if (!handover_) reloader_.advance();
    const int signal = wait(reloader_.is_busy() || handover_ ? 2ms : 1000ms);
    if (signal == SIGHUP) reloader_.request();
    if (handover_ && advance_upgrade()) return finish_connections(signal);
    if (signal == SIGTERM || signal == SIGINT) return shut_down(signal);
    base::had_memory_for([this] {
      trace_->poll();
      if (control_) control_->poll(std::bind_front(&Supervisor::on_request, this));
    });
  }
}

int Supervisor::wait(base::Duration limit) {
  instance_->return_memory();
  base::had_memory_for([this] { instance_->adopt_news(); });
  try {
    if (!handover_) {
      instance_->maintain_device();
      instance_->collect_old_processes();
    }
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): a shortage; the next call
                                     // tries again
  }
  if (const auto watchdog = manager_.watchdog()) {
    if (instance_->workers_are_alive()) manager_.alive();
    limit = std::min(limit, *watchdog / 3);
  }
  return signals_.wait(
      limit, {control_ ? control_->descriptor() : -1, trace_->descriptor(),
              handover_ ? handover_->descriptor() : -1, instance_->certificates_descriptor()});
}

void Supervisor::on_request(Channel channel, ControlMessage request) {
  try {
    if (handover_ || (request.is("upgrade") && reloader_.is_busy())) {
      channel.send({{"type", "busy"}, {"with", handover_ ? "an upgrade" : "a reload"}});
    } else if (request.is("identify")) {
      channel.send(
          {{"type", "identity"}, {"pid", getpid()}, {"release", kRelease}, {"program", program_}});
    } else if (request.is("server")) {
      set_server(channel, request);
    } else if (request.is("trace")) {
      trace_->start(channel, std::move(request));
    } else if (request.is("upgrade")) {
      begin_upgrade(channel, request);
    } else if (request.is("reload")) {
      reloader_.request(channel);
    } else {
      throw std::runtime_error(
          fmt::format("the running process, of release {}, does not know this command", kRelease));
    }
  } catch (const std::exception& error) {
    channel.send({{"type", "refused"}, {"reason", error.what()}});
  }
}

void Supervisor::set_server(const Channel& channel, const ControlMessage& request) {
  const std::string pool = request.text("pool");
  const bool drained = request.body.at("drained").as_bool();
  const std::vector<std::string> servers =
      instance_->pools().set_drained(pool, request.text("server"), drained);
  for (const std::string& server : servers)
    base::log_info("pool {}: {} is {}", pool, server, drained ? "drained" : "back in service");
  channel.send({{"type", "done"}, {"servers", boost::json::array(servers.begin(), servers.end())}});
}

void Supervisor::begin_upgrade(Channel& channel, const ControlMessage& request) {
  if (!invocation_.empty() && request.text("invocation") != invocation_) {
    throw std::runtime_error(
        "systemd has started the running process, and would not supervise this one; run `systemctl "
        "reload quicedge` instead");
  }
  instance_->collect_old_processes();
  if (const auto& old = instance_->dataplane().old_processes(); old.size() >= kMaxOldProcesses) {
    throw std::runtime_error(
        fmt::format("{} old processes are still finishing their connections; wait, or end the "
                    "oldest with `kill -INT {}`",
                    old.size(), old.front()->pid));
  }
  Legacy legacy = instance_->bequeath();
  legacy.watchdog = manager_.watchdog();
  legacy.admin_address = admin_address_;
  legacy.control_socket = base::Descriptor::duplicate(control_->listener());
  if (admin_) legacy.admin_socket = base::Descriptor::duplicate(admin_->listener());
  send_legacy(channel, legacy);
  handover_.emplace(std::move(channel), *instance_);
  base::log_info("Process {} has begun an upgrade", handover_->new_process());
}

// Says whether the new process has taken over.
bool Supervisor::advance_upgrade() {
  const Handover::Outcome outcome = handover_->advance();
  if (outcome == Handover::Outcome::pending) return false;
  if (outcome == Handover::Outcome::failed) {
    failed_upgrades_.add();
  } else {
    base::log_info("Process {} has taken over", handover_->new_process());
    control_->own_file(false);
    control_.reset();
    trace_->end();
    if (admin_) admin_->stop_accepting();
    admin_.reset();
    manager_.hand_over_to(handover_->new_process());
    handover_->release(reloader_.is_busy());
  }
  handover_.reset();
  return outcome == Handover::Outcome::taken_over;
}

Exit Supervisor::shut_down(int signal) {
  if (handover_) handover_->cancel("this process is stopping");
  handover_.reset();
  control_.reset();
  trace_->end();
  manager_.stopping(signal == SIGTERM ? "Draining" : "Stopping");
  if (signal == SIGTERM) {
    const base::Instant deadline = Clock::now() + process_.drain_timeout;
    instance_->drain();
    base::log_info("Draining connections for up to {} s; send SIGINT to stop immediately",
                   std::chrono::duration<double>(process_.drain_timeout).count());
    // Old processes send and receive through this one.
    const auto is_needed = [this] {
      return instance_->open_connections() > 0 || !instance_->dataplane().old_processes().empty();
    };
    while (is_needed() && Clock::now() < deadline && wait(10ms) != SIGINT) {
    }
  }
  // They need a moment to tell their clients.
  instance_->dataplane().dismiss_old_processes();
  for (const base::Instant deadline = Clock::now() + 1s;
       !instance_->dataplane().old_processes().empty() && Clock::now() < deadline;)
    wait(10ms);
  warn_of_open_connections();
  return Exit::done;
}

Exit Supervisor::finish_connections(int signal) {
  base::log_info("Finishing the open connections, for up to {} s",
                 std::chrono::duration<double>(process_.upgrade_drain_timeout).count());
  using Link = dataplane::Dataplane::Link;
  Link link = Link::open;
  base::Instant deadline = Clock::now() + process_.upgrade_drain_timeout;
  for (; instance_->open_connections() > 0 && Clock::now() < deadline && signal != SIGINT;
       signal = wait(50ms)) {
    if (signal == SIGTERM) deadline = std::min(deadline, Clock::now() + process_.drain_timeout);
    link = instance_->dataplane().link_to_new_process();
    if (link != Link::open) break;
  }
  if (link == Link::closed) base::log_error("The process that has the device has exited");
  warn_of_open_connections();
  return link == Link::closed ? Exit::failed : Exit::done;
}

void Supervisor::warn_of_open_connections() const {
  if (const uint64_t left = instance_->open_connections())
    base::log_warning("Closing the connections that are still open: {}", left);
}

Overview Supervisor::overview(const HttpServer& server) const {
  Overview overview = instance_->overview();
  reloader_.report(overview);
  Metrics& metrics = overview.metrics;
  metrics.counter("failed_upgrades_total",
                  "Upgrades that failed, after which this process went on serving.", {},
                  failed_upgrades_.value());
  metrics.gauge("trace_active", "1 while `quicedge trace` is running.", {}, trace_->is_on());
  metrics.counter("admin_failures_total",
                  "Times that the admin endpoint ran out of file descriptors or memory.", {},
                  server.failures());
  metrics.counter("log_lost_lines_total", "Log lines that standard error did not take.", {},
                  base::lost_log_lines());
  metrics.gauge("build_info", "Always 1; the labels give the release and the TLS library.",
                {{"release", kRelease}, {"tls", crypto::tls_library()}}, 1);
  return overview;
}

}  // namespace quicedge::app
