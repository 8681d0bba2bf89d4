#pragma once

#include "base/poller.h"
#include "engine/quic/client.h"

namespace quicedge::engine {

// A Client on a non-blocking UDP socket of its own, for a thread with a poller.
class PolledClient {
 public:
  static constexpr size_t kMaxPayload = 1452;  // in 1,500 bytes of IPv6

  // `task` is scheduled whenever receive() and send() have work. Throws std::bad_alloc.
  PolledClient(base::TimerQueue& timers, base::Poller& poller, base::Task& task,
               const ClientSettings& settings, const ServerTrust& trust);
  PolledClient(const PolledClient&) = delete;
  PolledClient& operator=(const PolledClient&) = delete;
  ~PolledClient();

  // A turn is a call of each, in this order. `scratch` has 64 KiB to receive, and at least
  // kMaxPayload to send.
  void receive(wire::MutableBytes scratch);
  void send(wire::MutableBytes scratch);

  Client& client() { return client_; }
  const Client& client() const { return client_; }
  // The errno value with which the socket has failed, or zero.
  int socket_error() const { return error_; }

 private:
  ClientSettings completed(ClientSettings settings);
  void connect(const wire::Endpoint& server);
  bool receive_batch(wire::MutableBytes scratch);
  void send_batch(wire::Bytes batch, size_t segment);
  void check(int error);

  base::TimerQueue& timers_;
  base::Poller& poller_;
  base::Descriptor socket_;
  base::Readiness readiness_;
  base::Timer timer_;
  bool watched_ = false;
  bool in_turn_ = false;
  int error_ = 0;
  Client client_;
};

}  // namespace quicedge::engine
