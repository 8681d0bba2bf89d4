#include "dataplane/device/interrupt.h"

#include <rte_ethdev.h>
#include <sys/epoll.h>

#include <mutex>
#include <utility>

namespace quicedge::dataplane {
namespace {

// Some drivers, such as ixgbe, read and rewrite one register for all queues.
std::mutex interrupt_mask;

}  // namespace

base::Descriptor ReceiveInterrupt::open(uint16_t port, uint16_t queue) {
  base::Descriptor epoll(epoll_create1(EPOLL_CLOEXEC));
  if (!epoll || rte_eth_dev_rx_intr_disable(port, queue) == -ENOTSUP ||
      rte_eth_dev_rx_intr_ctl_q(port, queue, epoll.get(), RTE_INTR_EVENT_ADD, nullptr) != 0) {
    return {};
  }
  return epoll;
}

bool ReceiveInterrupt::arm(const Queue& queue) {
  if (std::exchange(armed_, true)) return false;
  const std::lock_guard lock(interrupt_mask);
  rte_eth_dev_rx_intr_enable(queue.port, queue.index);
  return true;
}

void ReceiveInterrupt::disarm(const Queue& queue) {
  if (!std::exchange(armed_, false) || !queue.needs_arming) return;
  rte_epoll_event event{};
  rte_epoll_wait(queue.descriptor, &event, 1, 0);  // consumes it, in the driver's own way
  const std::lock_guard lock(interrupt_mask);
  rte_eth_dev_rx_intr_disable(queue.port, queue.index);
}

}  // namespace quicedge::dataplane
