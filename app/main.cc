// The command line.
#include <fmt/core.h>

#include <CLI/CLI.hpp>

#include "app/command.h"
#include "app/control/client.h"
#include "app/doctor.h"
#include "app/ech.h"
#include "app/embedded.h"
#include "app/inspect/inspect.h"
#include "app/probe/probe.h"
#include "app/rollout.h"
#include "app/run/run.h"
#include "app/status.h"
#include "app/trace/trace.h"
#include "crypto/library.h"
#include "dataplane/device/eal.h"
#include "engine/quic/library.h"

namespace quicedge::app {
namespace {

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag(
        "--version",
        fmt::format("quicedge {}\nTLS: {}\nQUIC: {}\nDataplane: {}", kRelease,
                    crypto::tls_library(), engine::quic_library(), dataplane::dpdk_version()));
    app_.require_subcommand(0, 1);
    app_.footer("Exit status: 0 success, 1 failure, 2 invalid command line or configuration.");
    add_run();
    add_check();
    add_reload();
    add_server();
    add_trace();
    add_doctor();
    add_status();
    add_inspect();
    add_probe();
    add_rollout();
    add_ech();
  }

  Exit execute(int argc, char** argv) {
    try {
      app_.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? Exit::done : Exit::usage;
    }
    if (action_) return action_();
    fmt::print(stderr, "{}", app_.help());
    return Exit::usage;
  }

 private:
  CLI::App& command(const char* name, const char* summary, std::function<Exit()> action) {
    return *app_.add_subcommand(name, summary)->callback([this, action = std::move(action)] {
      action_ = action;
    });
  }

  static CLI::Option* config_option(CLI::App& command, std::string& file,
                                    const char* help = "The configuration file") {
    return command.add_option("-c,--config", file, help)->type_name("FILE");
  }

  void add_run() {
    CLI::App& app = command("run", "Run the server; SIGHUP reloads, SIGTERM stops gracefully",
                            [this] { return run(config_, upgrade_); });
    config_option(app, config_)->required();
    app.add_flag("--upgrade", upgrade_,
                 "Take over from the running process, which finishes its connections and exits");
  }

  void add_reload() {
    CLI::App& app = command("reload", "Reload a running server, and wait for the outcome",
                            [this] { return reload(reload_); });
    config_option(app, reload_.config)->required();
    app.add_flag("--upgrade", reload_.upgrade,
                 "If the program or a key needs it, start `run --upgrade` in the background");
  }

  void add_server() {
    CLI::App& app = command("server", "Take a backend server out of service, or put it back",
                            [this] { return set_server(server_); });
    app.add_option("action", server_.action, "After drain, the server gets nothing new")
        ->check(CLI::IsMember({"drain", "resume"}))
        ->required();
    app.add_option("pool", server_.pool, "The pool's name")->required();
    app.add_option("server", server_.server,
                   "The server's address or host name, with or without its port")
        ->required();
    config_option(app, server_.config)->required();
  }

  void add_trace() {
    CLI::App& app = command("trace", "Follow a running server's connections, step by step",
                            [this] { return trace(trace_); });
    config_option(app, trace_.config)->required();
    app.add_option("--client", trace_.client, "Only clients with this address or prefix")
        ->type_name("CIDR");
    app.add_option("--sni", trace_.server_name, "Only connections for this server name")
        ->type_name("NAME");
    app.add_option("--qlog", trace_.qlog_directory,
                   "Write a qlog file here for each new connection")
        ->type_name("DIR");
    app.add_option("--pcap", trace_.capture_file, "Write their datagrams to this capture")
        ->type_name("FILE");
    app.add_option("--for", trace_.duration, "End after this time (default: 1h)")
        ->type_name("DURATION");
    app.add_flag("--json", trace_.json, "Print one JSON object per line");
  }

  void add_check() {
    CLI::App& app = command("check", "Validate a configuration, without root or a device",
                            [this] { return check(config_); });
    config_option(app, config_)->required();
  }

  void add_status() {
    CLI::App& app = command("status", "Show a running server's traffic, drops and backends",
                            [this] { return status(status_); });
    CLI::Option* address =
        app.add_option("address", status_.address, "The admin endpoint (default: 127.0.0.1:9464)");
    config_option(app, status_.config, "Read admin.address from this file")->excludes(address);
    app.add_flag("--json", status_.json, "Print /status.json");
  }

  void add_doctor() {
    CLI::App& app = command("doctor", "Check that this machine can run a configuration",
                            [this] { return doctor(config_); });
    config_option(app, config_,
                  "The configuration file; without it, suggest a [dataplane] section");
  }

  void add_inspect() {
    CLI::App& app =
        command("inspect", "Show how each connection attempt in a capture would be answered",
                [this] { return inspect(inspect_); });
    app.add_option("capture", inspect_.capture,
                   "pcap or pcapng, plain or gzip; - is standard input")
        ->type_name("FILE");
    config_option(app, inspect_.config, "Use this configuration's versions and routes");
    app.add_flag("--json", inspect_.json, "Print one JSON object per line");
  }

  void add_probe() {
    CLI::App& app = command("probe", "Test which QUIC versions running servers support",
                            [this] { return probe(probe_); });
    app.add_option("servers", probe_.targets, "One server, or the instances of a fleet")
        ->type_name("HOST:PORT")
        ->required();
    app.add_option("--ca,--ca-file", probe_.ca_file,
                   "CA certificates to trust instead of the system's")
        ->type_name("FILE");
    app.add_option("--name,--sni", probe_.server_name,
                   "The server name (SNI) to send and verify (default: HOST)")
        ->type_name("NAME");
    app.add_option("--alpn", probe_.alpn, "The protocols to offer (default: h3)")
        ->type_name("A,B")
        ->delimiter(',')
        ->allow_extra_args(false);
    app.add_flag("-k,--insecure", probe_.insecure, "Do not verify certificates");
    app.add_option("--timeout", probe_.timeout, "Timeout for each handshake (default: 3s)")
        ->type_name("DURATION");
    app.add_flag("--json", probe_.json, "Print one JSON object");
  }

  void add_rollout() {
    CLI::App& app = command("rollout", "Print the next safe step to add or remove a QUIC version",
                            [this] { return rollout(rollout_); });
    app.add_option("direction", rollout_.direction, "Whether to add or remove the version")
        ->check(CLI::IsMember({"add", "remove"}))
        ->required();
    app.add_option("version", rollout_.version, "The QUIC version, such as v2")->required();
    config_option(app, rollout_.config)->required();
    app.add_option("--msl", rollout_.segment_lifetime, "Time to wait between steps (default: 60s)")
        ->type_name("DURATION");
  }

  void add_ech() {
    CLI::App& app = command("ech", "Make a key for Encrypted ClientHello, and print its DNS record",
                            [this] { return ech(ech_); });
    app.add_option("file", ech_.file, "The key's file")->type_name("FILE")->required();
    app.add_option("--public-name", ech_.public_name,
                   "Make a new key, with this as the name that observers see")
        ->type_name("NAME");
    app.add_option("--host", ech_.hosts,
                   "The names to print records for (default: the public name)")
        ->type_name("A,B")
        ->delimiter(',')
        ->allow_extra_args(false);
  }

  CLI::App app_{"An HTTP/3 reverse proxy and QUIC load balancer using DPDK.", "quicedge"};
  std::function<Exit()> action_;
  std::string config_;
  bool upgrade_ = false;
  ReloadOptions reload_;
  ServerOptions server_;
  TraceOptions trace_;
  StatusOptions status_;
  InspectOptions inspect_;
  ProbeOptions probe_;
  RolloutOptions rollout_;
  EchOptions ech_;
};

}  // namespace
}  // namespace quicedge::app

int main(int argc, char** argv) {
  using quicedge::app::Exit;
  Exit status = Exit::failed;
  try {
    status = quicedge::app::CommandLine().execute(argc, argv);
    if (std::fflush(stdout) != 0) throw std::system_error(errno, std::generic_category(), "output");
  } catch (const std::exception& error) {
    quicedge::app::complain(error.what());
    status = Exit::failed;
  }
  return static_cast<int>(status);
}
