#pragma once

#include <gtest/gtest.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/descriptor.h"

namespace quicedge::simulation {

// Stands in for a TCP port. On a Unix socket, what one side writes the other can read at once, so
// the kernel adds no timing of its own.
class LocalPort {
 public:
  explicit LocalPort(std::string_view name)
      : path(::testing::TempDir() + "quicedge-" + std::to_string(getpid()) + std::string(name)) {
    path.copy(address_.sun_path, sizeof address_.sun_path - 1);
    unlink(path.c_str());
    EXPECT_EQ(bind(listener.get(), address(), sizeof address_), 0);
    listen(listener.get(), 128);
  }
  LocalPort(const LocalPort&) = delete;
  LocalPort& operator=(const LocalPort&) = delete;
  ~LocalPort() { unlink(path.c_str()); }

  base::Descriptor call() const {
    base::Descriptor caller = new_socket();
    EXPECT_EQ(connect(caller.get(), address(), sizeof address_), 0);
    return caller;
  }

  const std::string path;
  const base::Descriptor listener = new_socket();

 private:
  static base::Descriptor new_socket() {
    return base::Descriptor(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0));
  }
  const sockaddr* address() const { return reinterpret_cast<const sockaddr*>(&address_); }

  sockaddr_un address_{.sun_family = AF_UNIX};
};

}  // namespace quicedge::simulation
