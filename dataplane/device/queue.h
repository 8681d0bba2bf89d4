#pragma once

#include "dataplane/frame/builder.h"
#include "dataplane/frame/rss.h"

struct rte_mempool;

namespace quicedge::dataplane {

// One worker's share of the port: a receive queue and a transmit queue.
struct Queue {
  uint16_t port = 0;
  uint16_t index = 0;
  rte_mempool* buffers = nullptr;
  int descriptor = -1;  // see Device::descriptor()
  wire::MacAddress mac{};
  unsigned mtu = 0;
  UdpChecksum checksum = UdpChecksum::software;
  unsigned max_segments = 1;
  bool needs_arming = false;       // the descriptor stands for a NIC's receive interrupt
  std::shared_ptr<const Rss> rss;  // null if it is not known
  int socket = -1;                 // if there is one, frames go through it and not through the port

  // The same buffers and addresses, over a socket that carries one frame in each message.
  Queue through(int frame_socket) const {
    return {.index = index,
            .buffers = buffers,
            .descriptor = frame_socket,
            .mac = mac,
            .mtu = mtu,
            .rss = rss,
            .socket = frame_socket};
  }
};

}  // namespace quicedge::dataplane
