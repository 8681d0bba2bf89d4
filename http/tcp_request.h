#pragma once

#include "engine/tcp/application.h"
#include "http/server.h"

namespace quicedge::http {

// One request of a client on TCP, from its start: its Exchange, and what it is charged for. The
// version's own stream class is the Downstream.
class TcpRequest {
 public:
  // What a response may hold ahead of the network.
  static constexpr size_t kReadAhead = size_t{64} << 10;

  TcpRequest(Server& server, engine::TcpChannel& channel) : server_(server), channel_(channel) {
    server_.open_requests.add();
  }
  TcpRequest(const TcpRequest&) = delete;
  TcpRequest& operator=(const TcpRequest&) = delete;
  ~TcpRequest() { server_.open_requests.subtract(); }

  // The connection has this number, and `open` requests with this one.
  void start(Request&& request, Downstream& downstream, uint64_t connection, size_t open);
  // These two do nothing once it has been answered, and then on_body() returns false.
  bool on_body(std::string_view data);
  void on_end(const Fields& trailers);
  // Destroys the exchange. Returns whether the client has cut it short.
  bool end(bool complete);

  // For the Downstream.
  void set_answered() { answered_ = true; }
  bool is_answered() const { return answered_; }
  void release(size_t count) { unreleased_ -= std::min(count, unreleased_); }
  size_t unreleased() const { return unreleased_; }
  // Takes the most that its buffers have room for. If it returns zero, resume() is owed.
  size_t offer_room(size_t room) const;
  void resume(size_t room);

  void add_to(engine::Holdings& holdings) const;

 private:
  Server& server_;
  engine::TcpChannel& channel_;
  std::unique_ptr<Exchange> exchange_;
  size_t head_bytes_ = 0;
  size_t unreleased_ = 0;
  uint64_t body_bytes_ = 0;
  bool admitted_ = false;
  bool answered_ = false;
  bool has_body_ = false;
  mutable bool wants_room_ = false;
};

}  // namespace quicedge::http
