#include "dataplane/worker_channel.h"

#include <rte_mbuf.h>
#include <rte_ring_elem.h>

#include <bit>

#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {
namespace {

// As rte_ring_get_memsize_elem() gives it, which DPDK 24.11 declares without C linkage.
constexpr size_t kRingBytes = sizeof(rte_ring) + kInboxFrames * sizeof(Inbox::Item);
static_assert(kRingBytes % alignof(rte_ring) == 0);

}  // namespace

Inbox::Inbox()
    : ring_(static_cast<rte_ring*>(std::aligned_alloc(alignof(rte_ring), kRingBytes)), std::free) {
  if (!ring_) throw std::bad_alloc();
  // Relaxed tail sync: a producer that is preempted does not make the next one wait for it.
  rte_ring_init(ring_.get(), "inbox", kInboxFrames, RING_F_MP_RTS_ENQ | RING_F_SC_DEQ);
}

Inbox::~Inbox() {
  for (Item item{}; take({&item, 1}) != 0;) rte_pktmbuf_free(item.frame);
}

size_t Inbox::put(std::span<const Item> items) {
  return rte_ring_mp_rts_enqueue_burst_elem(ring_.get(), items.data(), sizeof(Item), items.size(),
                                            nullptr);
}

size_t Inbox::size() const {
  return rte_ring_count(ring_.get());
}

size_t Inbox::take(std::span<Item> items) {
  return rte_ring_sc_dequeue_burst_elem(ring_.get(), items.data(), sizeof(Item), items.size(),
                                        nullptr);
}

size_t WorkerChannel::put(unsigned worker, std::span<const Inbox::Item> items) {
  static_assert(kMaxWorkers <= 64);
  const size_t count = inboxes_[worker].put(items);
  if (count > 0) to_wake_ |= uint64_t{1} << worker;
  return count;
}

// Messages can wait and frames cannot, so messages leave half of the ring free.
bool WorkerChannel::put_message(unsigned worker, const Message& message) {
  const Inbox::Item item{nullptr, message};
  return inboxes_[worker].size() < kInboxFrames / 2 && put(worker, {&item, 1}) == 1;
}

void WorkerChannel::post(unsigned worker, const Message& message) {
  if (waiting_[worker].empty() && put_message(worker, message)) return;
  waiting_[worker].push_back(message);
  ++backlog_;
}

void WorkerChannel::flush_all() {
  for (unsigned worker = 0; backlog_ > 0 && worker < workers(); ++worker) {
    std::deque<Message>& messages = waiting_[worker];
    for (; !messages.empty() && put_message(worker, messages.front()); --backlog_) {
      messages.pop_front();
    }
  }
  for (; to_wake_ != 0; to_wake_ &= to_wake_ - 1)
    inboxes_[std::countr_zero(to_wake_)].bell().ring();
}

}  // namespace quicedge::dataplane
