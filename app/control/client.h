// The commands that talk to a running process.
#pragma once

#include "app/command.h"
#include "app/control/channel.h"

namespace quicedge::app {

struct ControlReply {
  Channel channel;
  ControlMessage message;
};

// The socket of the process that runs this configuration, even if the file names none.
std::string find_control_socket(const config::Config& config);

// Sends a request, and waits for the first reply. While the process is busy with a reload or an
// upgrade, it asks again. Throws std::runtime_error, with a sentence for the operator, if there is
// no reply or the reply is a refusal.
ControlReply ask(const std::string& socket, const boost::json::object& request,
                 std::span<const int> descriptors = {});

// Tells a program's file from the one that replaces it.
std::string identify_program();

struct ReloadOptions {
  std::string config;
  bool upgrade = false;
};
Exit reload(const ReloadOptions& options);

struct ServerOptions {
  std::string config;
  std::string action;  // "drain" or "resume"
  std::string pool;
  std::string server;
};
Exit set_server(const ServerOptions& options);

}  // namespace quicedge::app
