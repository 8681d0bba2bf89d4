// A DPDK port that behaves as the source of a real NIC's driver does. DPDK installs no headers for
// writing a driver, so this is its ring driver, with the linker putting us between it and its user.
#pragma once

#include <rte_ethdev.h>
#include <rte_timer.h>

#include <deque>
#include <mutex>

#include "base/descriptor.h"
#include "dataplane/frame/rss.h"

namespace quicedge::dataplane::test {

struct NicModel {
  enum class Interrupts : uint8_t { none, fail_the_start, work };
  enum class Watchdog : uint8_t { none, timer };

  const char* driver = "net_test";
  uint16_t max_queues = 4;
  uint16_t max_mtu = 9000;
  uint16_t max_burst = UINT16_MAX;
  uint64_t hashes = RTE_ETH_RSS_IP | RTE_ETH_RSS_UDP;
  bool tells_its_hash = true;
  uint64_t receive_offloads = 0;
  uint64_t transmit_offloads = 0;
  Interrupts interrupts = Interrupts::none;
  Watchdog watchdog = Watchdog::none;
  bool has_reset = false;
  bool has_flow_rules = false;
};

// One at a time, on the thread that has started DPDK.
class FakeNic {
 public:
  explicit FakeNic(const NicModel& given);
  ~FakeNic();
  FakeNic(const FakeNic&) = delete;
  FakeNic& operator=(const FakeNic&) = delete;

  // An untagged UDP frame from the wire. Returns false if it went to the host's kernel.
  bool receive(const wire::Buffer& frame);
  // The UDP frames that it has put on the wire since the last call.
  std::vector<wire::Buffer> take_sent();
  // It stops receiving and sending until it is reset.
  void hang();
  // As a virtual function's driver does on DPDK's interrupt thread, when the host resets the NIC.
  void raise_reset_event();

  // The driver's side.
  struct ReceiveQueue {
    std::deque<wire::Buffer> frames;
    rte_mempool* buffers = nullptr;
    base::Descriptor interrupt;
    rte_epoll_event event{};
    bool armed = false;
  };
  void plug_in();
  int start();
  uint16_t receive_burst(ReceiveQueue& queue, std::span<rte_mbuf*> room);
  uint16_t transmit_burst(std::span<rte_mbuf*> frames);

  const NicModel model;
  std::mutex mutex;
  uint16_t port = 0;
  rte_eth_conf conf{};
  std::vector<ReceiveQueue> queues;
  rte_eth_dev_cb_fn on_reset_event = nullptr;
  std::optional<std::vector<wire::Endpoint>> rules;  // if it is isolated
  bool hung = false;
  bool is_broken = false;  // so that it cannot be started
  unsigned resets = 0, probes = 0, interrupts_raised = 0, batches = 0;

 private:
  void transmit(const rte_mbuf& frame);

  rte_ring* ring_;
  rte_timer timer_{};
  std::vector<wire::Buffer> sent_;
};

}  // namespace quicedge::dataplane::test
