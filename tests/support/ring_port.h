// A DPDK port whose queues are rings, so that a test can be the wire for real workers.
#pragma once

#include <rte_eth_ring.h>
#include <rte_ethdev.h>

#include <functional>
#include <stdexcept>

#include "dataplane/device/buffer_pool.h"
#include "dataplane/device/eal.h"
#include "dataplane/device/queue.h"

namespace quicedge::testing {

// One at a time in a process. It starts DPDK, and has its own packet buffers.
class RingPort {
 public:
  // Each transmit queue holds `transmit_slots` frames, which is one less than a power of two.
  RingPort(const dataplane::Settings& settings, uint16_t queues, unsigned transmit_slots)
      : buffers_((dataplane::start_eal(settings), settings), SOCKET_ID_ANY) {
    for (uint16_t i = 0; i < queues; ++i) {
      const std::string number = std::to_string(i);
      in_.push_back(rte_ring_create(("in" + number).c_str(), 4096, SOCKET_ID_ANY, 0));
      out_.push_back(
          rte_ring_create(("out" + number).c_str(), transmit_slots + 1, SOCKET_ID_ANY, 0));
    }
    port_ = rte_eth_from_rings("wire", in_.data(), queues, out_.data(), queues, 0);
    const rte_eth_conf configuration{};
    rte_eth_dev_configure(port_, queues, queues, &configuration);
    for (uint16_t i = 0; i < queues; ++i) {
      rte_eth_rx_queue_setup(port_, i, 64, SOCKET_ID_ANY, nullptr, buffers());
      rte_eth_tx_queue_setup(port_, i, 64, SOCKET_ID_ANY, nullptr);
    }
    if (rte_eth_dev_start(port_) != 0) throw std::runtime_error("cannot start the ring port");
  }

  ~RingPort() {
    rte_eth_dev_info info{};
    if (rte_eth_dev_info_get(port_, &info) == 0) rte_dev_remove(info.device);
    for (rte_ring* ring : in_) rte_ring_free(ring);
    for (rte_ring* ring : out_) rte_ring_free(ring);
  }

  dataplane::Queue queue(uint16_t index, const wire::MacAddress& mac,
                         std::shared_ptr<const dataplane::Rss> rss = nullptr) const {
    return {.port = port_,
            .index = index,
            .buffers = buffers(),
            .mac = mac,
            .mtu = 1500,
            .rss = std::move(rss)};
  }
  rte_mempool* buffers() const { return buffers_.get(); }
  unsigned buffers_in_use() const { return rte_mempool_in_use_count(buffers()); }

  // As a NIC does, it loses the frame if it has no buffer or no slot for it, and truncates one that
  // is longer than a buffer.
  bool inject(unsigned queue, wire::Bytes frame) const {
    rte_mbuf* buffer = rte_pktmbuf_alloc(buffers());
    if (buffer == nullptr) return false;
    frame = frame.first(std::min<size_t>(frame.size(), rte_pktmbuf_tailroom(buffer)));
    std::ranges::copy(frame, rte_pktmbuf_append(buffer, frame.size()));
    if (rte_ring_enqueue(in_[queue], buffer) == 0) return true;
    rte_pktmbuf_free(buffer);
    return false;
  }
  bool has_input(unsigned queue) const { return rte_ring_count(in_[queue]) > 0; }

  // Hands over the frames that the queue's worker has sent since the last call.
  void take_sent(unsigned queue, const std::function<void(wire::Bytes)>& take) const {
    drain(out_[queue], take);
  }
  // Discards what waits in both directions.
  void clear(unsigned queue) const {
    for (rte_ring* ring : {in_[queue], out_[queue]}) drain(ring, [](wire::Bytes) {});
  }

 private:
  static void drain(rte_ring* ring, const std::function<void(wire::Bytes)>& take) {
    for (void* item = nullptr; rte_ring_dequeue(ring, &item) == 0;) {
      auto* frame = static_cast<rte_mbuf*>(item);
      if (frame->data_off + frame->data_len > frame->buf_len) {
        throw std::logic_error("a frame overruns its buffer");
      }
      take({rte_pktmbuf_mtod(frame, uint8_t*), frame->data_len});
      rte_pktmbuf_free(frame);
    }
  }

  dataplane::BufferPool buffers_;
  std::vector<rte_ring*> in_, out_;
  uint16_t port_ = 0;
};

}  // namespace quicedge::testing
