// The command line.
#include <fmt/core.h>

#include <CLI/CLI.hpp>

#include "app/command.h"
#include "crypto/library.h"

namespace quicedge::app {
namespace {

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag(
        "--version", fmt::format("quicedge {}\nTLS: {}", QUICEDGE_VERSION, crypto::tls_library()));
    app_.require_subcommand(0, 1);
    app_.footer("Exit status: 0 done, 1 failed, 2 wrong usage or configuration.");
    add_check();
  }

  Exit run(int argc, char** argv) {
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

  CLI::Option* config_option(CLI::App& command) {
    return command.add_option("-c,--config", config_, "The configuration file")->type_name("FILE");
  }

  void add_check() {
    config_option(command("check", "Validate a configuration, without root or a device", [this] {
      return check(config_);
    }))->required();
  }

  CLI::App app_{"A kernel-bypass QUIC edge listener and load balancer.", "quicedge"};
  std::function<Exit()> action_;
  std::string config_;
};

}  // namespace
}  // namespace quicedge::app

int main(int argc, char** argv) {
  using quicedge::app::Exit;
  Exit status = Exit::failed;
  try {
    status = quicedge::app::CommandLine().run(argc, argv);
    if (std::fflush(stdout) != 0) throw std::system_error(errno, std::generic_category(), "output");
  } catch (const std::exception& error) {
    quicedge::app::complain(error.what());
    status = Exit::failed;
  }
  return static_cast<int>(status);
}
