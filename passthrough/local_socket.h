#pragma once

#include <functional>
#include <list>

#include <boost/unordered/unordered_flat_map.hpp>

#include "base/poller.h"
#include "passthrough/flow_index.h"
#include "wire/address.h"

namespace quicedge::passthrough {

// A kernel UDP socket to a server on this host, which the device cannot reach.
class LocalSocket final : private base::Task {
 public:
  // From `port` if it is not zero and can be had. Null if the host has no descriptor or port left.
  static std::unique_ptr<LocalSocket> open(base::Poller& poller, const wire::Endpoint& server,
                                           uint16_t port = 0);
  ~LocalSocket();

  uint16_t port() const { return port_; }
  // Lets a new process of the same user open this port too.
  void share_port() const;

  // `reader` runs when datagrams may have come. It may destroy the socket.
  void on_readable(std::function<void()> reader) { reader_ = std::move(reader); }
  // For a reader that stops before receive() has given nothing.
  void read_later() { poller_.schedule(*this); }
  // The datagram's size, which may be more than fitted. Zero for an error from the server's side.
  std::optional<size_t> receive(wire::MutableBytes space) const;
  bool send(wire::Bytes header, wire::Bytes payload) const;

 private:
  LocalSocket(base::Poller& poller, base::Descriptor socket, uint16_t port)
      : poller_(poller), socket_(std::move(socket)), port_(port) {}
  void run() override { reader_(); }

  base::Poller& poller_;
  const base::Descriptor socket_;
  const uint16_t port_;
  base::Readiness readiness_{.task = this};
  bool watched_ = false;
  std::function<void()> reader_;
};

// The sockets of one worker's flows to such servers.
class FlowSockets {
 public:
  // `reader` is given a flow whose socket may be readable.
  explicit FlowSockets(std::function<void(FlowNumber)> reader) : reader_(std::move(reader)) {}

  // The flow starts unanswered. Throws std::bad_alloc.
  void add(FlowNumber flow, std::unique_ptr<LocalSocket> socket);
  // These two ignore a flow that has no socket.
  void mark_answered(FlowNumber flow);
  void remove(FlowNumber flow);
  void clear();

  LocalSocket* find(FlowNumber flow) const;
  size_t size() const { return entries_.size(); }
  FlowNumber oldest_unanswered() const {
    return unanswered_.empty() ? kNoFlow : unanswered_.front();
  }

 private:
  struct Entry {
    std::unique_ptr<LocalSocket> socket;
    std::list<FlowNumber>::iterator place;  // in unanswered_, or its end
  };

  const std::function<void(FlowNumber)> reader_;
  boost::unordered_flat_map<FlowNumber, Entry> entries_;
  std::list<FlowNumber> unanswered_;
};

}  // namespace quicedge::passthrough
