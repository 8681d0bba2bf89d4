#include "app/control/client.h"

#include <fmt/format.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <cstring>
#include <filesystem>
#include <thread>
#include "app/config/text.h"
#include "base/log.h"

namespace quicedge::app {

namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

constexpr base::Duration kPatience = 80s;  // less than systemd allows a reload

std::runtime_error cannot_connect(const std::string& socket, int error) {
  return std::runtime_error(
      fmt::format("cannot reach the control socket {} ({}); {}", socket, std::strerror(error),
                  error == EACCES ? "run this as root, or as the user that quicedge runs as"
                                  : "is quicedge running? If you have changed "
                                    "process.control_socket, send it SIGHUP first"));
}

// Starts `quicedge run --upgrade` in the background, and waits until it has taken over.
Exit start_upgrade(const std::string& file, const std::string& socket) {
  const std::string program = std::filesystem::read_symlink("/proc/self/exe");
  const std::array<const char*, 6> arguments = {program.c_str(), "run", "--upgrade", "-c",
                                                file.c_str()};
  pid_t child = 0;
  if (const int error = posix_spawn(&child, program.c_str(), nullptr, nullptr,
                                    const_cast<char**>(arguments.data()), environ)) {
    throw std::system_error(error, std::generic_category(), program);
  }
  // The new process gives up by itself if the old one does not answer.
  for (int status = 0;; std::this_thread::sleep_for(20ms)) {
    if (waitpid(child, &status, WNOHANG) == child) {
      complain("the upgrade has failed");
      return WIFEXITED(status) && WEXITSTATUS(status) == 2 ? Exit::usage : Exit::failed;
    }
    if (ask(socket, {{"type", "identify"}}).message.body["pid"] == child) break;
  }
  fmt::print("Upgraded; the new process is {}\n", child);
  return Exit::done;
}

}  // namespace

std::string find_control_socket(const config::Config& config) {
  return control_path(config.process.control_socket).value_or("/run/quicedge/control");
}

ControlReply ask(const std::string& socket, const boost::json::object& request,
                 std::span<const int> descriptors) {
  const base::Instant began = Clock::now();
  bool explained = false;
  for (const auto deadline = began + kPatience; Clock::now() < deadline;
       std::this_thread::sleep_for(20ms)) {
    auto channel = Channel::connect(socket);
    if (!channel) throw cannot_connect(socket, errno);
    channel->send(request, descriptors);
    auto reply = channel->receive(deadline - Clock::now());
    // A process that hands over closes the connections that it has not answered.
    if (!reply) continue;
    if (reply->is("busy")) {
      if (Clock::now() - began > 2s && !std::exchange(explained, true))
        complain("waiting for " + config::without_controls(reply->text("with")) + " to end");
      continue;
    }
    if (reply->is("refused"))
      throw std::runtime_error(config::without_controls(reply->text("reason")));
    return {std::move(*channel), std::move(*reply)};
  }
  throw std::runtime_error(fmt::format("the process at {} does not answer; see its log", socket));
}

std::string identify_program() {
  struct stat file{};
  stat("/proc/self/exe", &file);
  return fmt::format("{}:{}:{}", file.st_dev, file.st_ino, file.st_mtime);
}

Exit reload(const ReloadOptions& options) {
  const auto config = load_config(options.config, config::Scope::process);
  if (!config) return Exit::usage;
  const std::string socket = find_control_socket(*config);
  // The old program might not understand the new file.
  if (options.upgrade &&
      ask(socket, {{"type", "identify"}}).message.text("program") != identify_program()) {
    return start_upgrade(options.config, socket);
  }

  ControlMessage outcome = ask(socket, {{"type", "reload"}}).message;
  for (const auto& line : outcome.body.at("lines").as_array()) {
    base::write_plain_line(config::without_controls(line.as_string()));
  }
  const auto status = static_cast<Exit>(outcome.body.at("status").as_int64());
  if (status != Exit::done) {
    complain("the reload failed; the previous configuration is still in use");
    return status;
  }
  const boost::json::array& pending = outcome.body.at("pending").as_array();
  if (options.upgrade && !pending.empty()) return start_upgrade(options.config, socket);
  fmt::print("Reloaded {}\n", config::without_controls(outcome.text("file")));
  for (const auto& key : pending) {
    fmt::print("{} has changed, and applies only after `quicedge run --upgrade`\n",
               config::without_controls(key.as_string()));
  }
  return Exit::done;
}

Exit set_server(const ServerOptions& options) {
  const auto config = load_config(options.config, config::Scope::process);
  if (!config) return Exit::usage;
  const bool drained = options.action == "drain";
  const ControlMessage done = ask(find_control_socket(*config), {{"type", "server"},
                                                                 {"pool", options.pool},
                                                                 {"server", options.server},
                                                                 {"drained", drained}})
                                  .message;
  for (const auto& server : done.body.at("servers").as_array()) {
    fmt::print("pool {}: {} is {}\n", options.pool, config::without_controls(server.as_string()),
               drained ? "drained" : "back in service");
  }
  return Exit::done;
}

}  // namespace quicedge::app
