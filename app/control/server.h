#pragma once

#include <functional>
#include <list>
#include "app/control/channel.h"

namespace quicedge::app {

// The control socket of a running process. It has no thread: its owner waits for descriptor().
class ControlServer {
 public:
  // Takes a connection with its first message.
  using Handler = std::function<void(Channel channel, ControlMessage request)>;

  // With `inherited`, another process is listening too, and the file is its own until own_file().
  ControlServer(std::string path, base::Descriptor inherited = {});
  ~ControlServer();
  ControlServer(const ControlServer&) = delete;
  ControlServer& operator=(const ControlServer&) = delete;

  const std::string& path() const { return path_; }
  int listener() const { return listener_.get(); }
  // Whether the destructor removes the file.
  void own_file(bool owns) { owns_file_ = owns; }
  // Gives the file to the user that the process is about to become.
  void give_to(const std::string& user) const;

  // Readable when poll() has work.
  int descriptor() const { return epoll_.get(); }
  void poll(const Handler& handler);

 private:
  struct Waiting {
    Channel channel;
    base::Instant since;
  };

  void watch(int socket) const;
  void accept_all();

  const std::string path_;
  bool owns_file_;
  base::Descriptor listener_;
  base::Descriptor epoll_;
  std::list<Waiting> waiting_;  // for their first message
};

}  // namespace quicedge::app
