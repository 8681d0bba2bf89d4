// How deep the queues are, and the memory that follows from it.
#pragma once

#include "dataplane/settings.h"

namespace quicedge::dataplane {

// Frames that may wait in the kernel for each worker: 40 ms at 200,000 a second.
inline constexpr unsigned kKernelBacklog = 8192;

inline constexpr uint16_t kReceiveDescriptors = 2048;
inline constexpr uint16_t kTransmitDescriptors = 2048;
inline constexpr unsigned kInboxFrames = 1024;
// Enough for all of those to be full at once, with AF_XDP's completion ring and a cache besides.
inline constexpr unsigned kBuffersPerWorker = 8192;

// On AF_XDP, the frames that wait in the kernel occupy our buffers.
inline unsigned buffers_per_worker(const Settings& settings) {
  return kBuffersPerWorker + (settings.driver == Driver::af_xdp ? kKernelBacklog : 0);
}

// A page for each buffer, the maximum that any driver needs, plus DPDK's own tables.
inline unsigned dpdk_mebibytes(const Settings& settings) {
  return 32 + settings.workers * (buffers_per_worker(settings) * 4 / 1024 + 2);
}

}  // namespace quicedge::dataplane
