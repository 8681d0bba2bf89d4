// The admin endpoint's HTTP/1.1 server and client, on kernel sockets.
#pragma once

#include <functional>
#include <memory>

#include "base/descriptor.h"
#include "wire/address.h"

namespace quicedge::app {

struct Page {
  unsigned status = 200;
  std::string type = "text/plain; charset=utf-8";
  std::string body;
};

// Answers GET and HEAD on a thread of its own, one request for each connection.
class HttpServer {
 public:
  using Handler = std::function<Page(std::string_view path)>;

  // Binds the address, or throws with a message for the operator.
  // `inherited` is a socket that is listening there already.
  explicit HttpServer(const wire::Endpoint& address, base::Descriptor inherited = {});
  ~HttpServer();

  void start(Handler handler);
  int listener() const;
  // Leaves new connections to the other process that has the listener.
  void stop_accepting();
  // Accepts and responses that failed because file descriptors or memory ran out.
  uint64_t failures() const;

 private:
  class State;
  std::unique_ptr<State> state_;
};

// Throws std::exception if no answer comes within a few seconds.
Page http_get(const wire::Endpoint& server, const std::string& path);

}  // namespace quicedge::app
