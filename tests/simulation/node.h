#pragma once

#include "dataplane/worker.h"
#include "edge/dispatcher.h"
#include "edge/services.h"
#include "tests/simulation/hooks.h"
#include "tests/simulation/order.h"
#include "tests/support/ring_port.h"
#include "tests/support/rss.h"

namespace quicedge::simulation {

// The process's one port. Its transmit queues are short enough to fill up in ordinary bursts.
inline const testing::RingPort& nic() {
  static const auto* const port = new testing::RingPort({}, 12, 31);  // lasts as long as DPDK
  return *port;
}

// One instance of quicedge: real workers, without their threads and on the world's clock.
class Node {
 public:
  struct Core {
    Core(Node& node, unsigned index)
        : worker(node.device, nic().queue(node.first_queue_ + index, node.mac, node.rss_),
                 {node.mac, {node.address}}, node.inboxes_, index) {}

    edge::Dispatcher& dispatcher() const {
      return static_cast<edge::Dispatcher&>(*worker.service());
    }

    dataplane::Worker worker;
    base::Instant stalled_until;  // as when the scheduler takes its CPU away
  };

  Node(uint8_t number, const wire::IpAddress& own_address, dataplane::Settings settings,
       unsigned first_queue, bool knows_rss = false)
      : mac{2, 0, 0, 0, 0, number},
        address(own_address),
        device(std::move(settings)),
        first_queue_(first_queue),
        rss_(knows_rss ? dataplane::Rss::of(testing::usual_rss(device.workers), device.workers)
                       : nullptr) {}

  ~Node() {
    cores.clear();
    for (unsigned i = 0; i < device.workers; ++i) nic().clear(first_queue_ + i);
  }

  void configure(const std::shared_ptr<const edge::Settings>& settings, const base::Now& now) {
    for (const Core& core : cores) {
      const Shortage::Scope scope(shortage);
      core.dispatcher().reconfigure(settings);
    }
    const auto make_dispatcher = [&](const dataplane::WorkerContext& context) {
      return std::make_unique<edge::Dispatcher>(context, services.proxy(), settings);
    };
    while (cores.size() < device.workers) {
      cores.emplace_back(*this, cores.size()).worker.start(make_dispatcher, now);
    }
  }

  void receive(Bytes frame, unsigned queue) const {
    if (link_is_up) nic().inject(first_queue_ + queue, frame);
  }

  // A turn of each worker. Says whether any found work.
  bool turn(const base::Now& now, std::vector<Buffer>& sent) {
    bool worked = false;
    for (Core& core : cores) {
      if (now.steady >= core.stalled_until) {
        const Shortage::Scope scope(shortage);
        worked |= core.worker.turn(now);
      }
      if (!link_is_up) continue;
      nic().take_sent(core.worker.queue().index,
                      [&](Bytes frame) { sent.push_back(wire::to_buffer(frame)); });
    }
    return worked;
  }

  base::Instant deadline(base::Instant now) const {
    base::Instant next = base::kNever;
    for (const auto& [worker, stalled_until] : cores) {
      const base::Instant due =
          nic().has_input(worker.queue().index) ? now : worker.next_deadline(now);
      next = std::min(next, std::max(stalled_until, due));
    }
    return next;
  }

  void report(base::MetricSink& sink) const {
    services.report(sink);
    for (const Core& core : cores) {
      core.worker.report(sink);
      core.dispatcher().report(sink);
    }
  }

  const wire::MacAddress mac;
  const wire::IpAddress address;  // that it answers ARP for
  const dataplane::Settings device;
  edge::Services services{device};
  Shortage shortage;
  bool link_is_up = true;
  std::deque<Core> cores;

 private:
  const unsigned first_queue_;
  const std::shared_ptr<const dataplane::Rss> rss_;
  std::vector<dataplane::Inbox> inboxes_ = std::vector<dataplane::Inbox>(device.workers);
};

}  // namespace quicedge::simulation
