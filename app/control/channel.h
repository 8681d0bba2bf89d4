#pragma once

#include <sys/types.h>
#include <boost/json/object.hpp>
#include <optional>
#include <span>
#include <string>
#include <vector>
#include "base/descriptor.h"
#include "base/instant.h"

namespace quicedge::app {

struct ControlMessage {
  boost::json::object body;
  std::vector<base::Descriptor> descriptors;

  // Empty if there is no such string.
  std::string text(std::string_view key) const;
  bool is(std::string_view type) const { return text("type") == type; }
};

// One connection to the control socket. Each message is a JSON object with a "type", and may carry
// descriptors. An old process talks to the commands of every later release, so members may be
// added, and none removed.
class Channel {
 public:
  explicit Channel(base::Descriptor socket);
  // Empty if that fails, and errno says why.
  static std::optional<Channel> connect(const std::string& path);

  int descriptor() const { return socket_.get(); }
  pid_t peer_pid() const { return peer_pid_; }
  uid_t peer_uid() const { return peer_uid_; }

  // False if the peer has gone, or has not been reading for a second.
  bool send(const boost::json::object& body, std::span<const int> descriptors = {}) const;
  // Null if none came in time, or if is_closed(). A malformed message closes the channel.
  std::optional<ControlMessage> receive(base::Duration patience = {});
  bool is_closed() const { return closed_; }

 private:
  base::Descriptor socket_;
  pid_t peer_pid_ = 0;
  uid_t peer_uid_ = -1;
  bool closed_ = false;
};

// Where the running process listens: process.control_socket, or else in the directory that systemd
// has made for the service.
std::optional<std::string> control_path(const std::optional<std::string>& configured);

// Binds a socket that only its owner may use. Throws std::runtime_error, with a sentence for the
// operator.
base::Descriptor listen_for_control(const std::string& path);

}  // namespace quicedge::app
