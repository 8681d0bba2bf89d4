// Frames over a socket, which stands in for the device during and after an upgrade.
#pragma once

#include <cstddef>
#include <span>

struct rte_mbuf;
struct rte_mempool;

namespace quicedge::dataplane {

// Neither call blocks, and each takes at most kBurst frames.

struct ReceivedFrames {
  size_t count = 0;
  bool closed = false;  // the other end has gone, and there will be no more
};
ReceivedFrames receive_frames(int socket, rte_mempool* buffers, std::span<rte_mbuf*> frames);

// Frees those that it has sent, and returns their number.
size_t send_frames(int socket, std::span<rte_mbuf*> frames);

}  // namespace quicedge::dataplane
