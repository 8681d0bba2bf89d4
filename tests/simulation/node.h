#pragma once

#include <rte_eth_ring.h>
#include <rte_ethdev.h>

#include "dataplane/device/buffer_pool.h"
#include "dataplane/device/eal.h"
#include "dataplane/pipeline.h"
#include "edge/dispatcher.h"
#include "passthrough/services.h"
#include "tests/simulation/hooks.h"
#include "tests/simulation/order.h"

namespace quicedge::simulation {

// The process's one DPDK port and pool of buffers. Its transmit queues are rings, and short enough
// to fill up in ordinary bursts.
struct Nic {
  static constexpr unsigned kQueues = 8;

  static Nic& get() {
    static Nic* const nic = new Nic;  // it lasts as long as DPDK does
    return *nic;
  }

  Nic() {
    const dataplane::Settings settings;
    dataplane::start_eal(settings);
    pool.emplace(settings, SOCKET_ID_ANY);
    for (unsigned i = 0; i < kQueues; ++i) {
      rings[i] = rte_ring_create(("out" + std::to_string(i)).c_str(), 32, SOCKET_ID_ANY, 0);
    }
    port = rte_eth_from_rings("wire", rings.data(), kQueues, rings.data(), kQueues, 0);
    const rte_eth_conf conf{};
    rte_eth_dev_configure(port, kQueues, kQueues, &conf);
    for (unsigned i = 0; i < kQueues; ++i) {
      rte_eth_rx_queue_setup(port, i, 32, SOCKET_ID_ANY, nullptr, pool->get());
      rte_eth_tx_queue_setup(port, i, 32, SOCKET_ID_ANY, nullptr);
    }
    rte_eth_dev_start(port);
  }

  void take_sent(unsigned queue, std::vector<Buffer>& frames) const {
    for (void* item = nullptr; rte_ring_dequeue(rings[queue], &item) == 0;) {
      auto* frame = static_cast<rte_mbuf*>(item);
      frames.push_back(wire::to_buffer({rte_pktmbuf_mtod(frame, uint8_t*), frame->data_len}));
      rte_pktmbuf_free(frame);
    }
  }

  unsigned buffers_in_use() const { return rte_mempool_in_use_count(pool->get()); }

  std::optional<dataplane::BufferPool> pool;
  std::array<rte_ring*, kQueues> rings{};
  uint16_t port = 0;
};

// One instance of quicedge: all that its workers run, but for their threads and their clocks.
class Node {
 public:
  struct Worker {
    Worker(Node& node, unsigned index, const std::shared_ptr<const edge::EdgeSettings>& settings)
        : queue{Nic::get().port,
                static_cast<uint16_t>(node.first_queue_ + index),
                Nic::get().pool->get(),
                -1,
                node.mac,
                1500},
          pipeline({node.mac, node.device.endpoints()}, {node.mac, {node.address}}, node.inboxes_,
                   transmitter, drops),
          edge({index, node.device.workers, transmitter, drops, node.mac,
                [this](Bytes frame) { transmitter.send_copy(frame); }},
               node.proxy, settings) {}

    const dataplane::Queue queue;
    wire::DropCounters drops;
    dataplane::Transmitter transmitter{queue, drops};
    dataplane::Pipeline pipeline;
    edge::Edge edge;
    std::vector<rte_mbuf*> received;
    base::Instant stalled_until;  // as when its core is taken from it
  };

  Node(uint8_t number, const wire::IpAddress& own_address, dataplane::Settings settings,
       unsigned first_queue)
      : mac{2, 0, 0, 0, 0, number},
        address(own_address),
        device(std::move(settings)),
        first_queue_(first_queue) {}

  ~Node() {
    for (Worker& worker : workers)
      rte_pktmbuf_free_bulk(worker.received.data(), worker.received.size());
    workers.clear();
    std::vector<Buffer> unsent;
    for (unsigned i = 0; i < device.workers; ++i) Nic::get().take_sent(first_queue_ + i, unsent);
  }

  void configure(const std::shared_ptr<const edge::EdgeSettings>& settings) {
    for (Worker& worker : workers) {
      const Shortage::Scope scope(shortage);
      worker.edge.reconfigure(settings);
    }
    while (workers.size() < device.workers) workers.emplace_back(*this, workers.size(), settings);
  }

  // As a NIC does, it loses the frame if it has no buffer for it.
  void receive(Bytes frame, size_t hash) {
    rte_mbuf* buffer = link_is_up ? rte_pktmbuf_alloc(Nic::get().pool->get()) : nullptr;
    if (buffer == nullptr) return;
    std::memcpy(rte_pktmbuf_append(buffer, frame.size()), frame.data(), frame.size());
    workers[hash % workers.size()].received.push_back(buffer);
  }

  // A turn of each worker, as in dataplane::Worker. Says whether any found work.
  bool turn(const base::Now& now, std::vector<Buffer>& sent) {
    bool worked = false;
    for (size_t i = 0; i < workers.size(); ++i) {
      if (now.steady >= workers[i].stalled_until) worked |= turn(workers[i], inboxes_[i], now);
      if (link_is_up) Nic::get().take_sent(first_queue_ + i, sent);
    }
    return worked;
  }

  base::Instant deadline(base::Instant now) const {
    base::Instant next = base::kNever;
    for (size_t i = 0; i < workers.size(); ++i) {
      const Worker& worker = workers[i];
      const bool waiting =
          !inboxes_[i].empty() || !worker.received.empty() || !worker.transmitter.empty();
      next = std::min(next,
                      std::max(worker.stalled_until, waiting ? now : worker.edge.next_deadline()));
    }
    return next;
  }

  void report(base::MetricSink& sink) const {
    proxy.report(sink);
    passthrough.report(sink);
    for (const Worker& worker : workers) {
      worker.drops.report(sink);
      worker.pipeline.report(sink);
      worker.edge.report(sink);
    }
  }

  const wire::MacAddress mac;
  const wire::IpAddress address;  // that it answers ARP for
  const dataplane::Settings device;
  proxy::ProxyServices proxy;
  passthrough::PassthroughServices passthrough{device};
  Shortage shortage;
  bool link_is_up = true;
  std::deque<Worker> workers;

 private:
  bool turn(Worker& worker, dataplane::Inbox& inbox, const base::Now& now) {
    const Shortage::Scope scope(shortage);
    std::array<rte_mbuf*, dataplane::kBurst> frames;
    const size_t steered = inbox.take(frames);
    if (steered > 0)
      worker.pipeline.process({frames.data(), steered}, dataplane::Pipeline::Source::inbox,
                              worker.edge, now);
    const size_t count = std::min(worker.received.size(), frames.size());
    if (count > 0)
      worker.pipeline.process({worker.received.data(), count}, dataplane::Pipeline::Source::device,
                              worker.edge, now);
    worker.received.erase(worker.received.begin(), worker.received.begin() + count);
    const bool polled = worker.edge.poll(now);
    worker.transmitter.flush(now.steady);
    return polled || steered + count > 0;
  }

  const unsigned first_queue_;
  std::vector<dataplane::Inbox> inboxes_ = std::vector<dataplane::Inbox>(device.workers);
};

}  // namespace quicedge::simulation
