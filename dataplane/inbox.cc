#include "dataplane/inbox.h"

#include <rte_mbuf.h>
#include <rte_ring.h>

#include "dataplane/device/sizes.h"

namespace quicedge::dataplane {

Inbox::Inbox()
    : ring_(static_cast<rte_ring*>(
                std::aligned_alloc(alignof(rte_ring), rte_ring_get_memsize(kInboxFrames))),
            std::free) {
  if (!ring_) throw std::bad_alloc();
  // Relaxed tail sync: a producer that is preempted does not make the next one wait for it.
  rte_ring_init(ring_.get(), "inbox", kInboxFrames, RING_F_MP_RTS_ENQ | RING_F_SC_DEQ);
}

Inbox::~Inbox() {
  for (rte_mbuf* frame = nullptr; take({&frame, 1}) != 0;) rte_pktmbuf_free(frame);
}

bool Inbox::put(rte_mbuf* frame) {
  return rte_ring_enqueue(ring_.get(), frame) == 0;
}

size_t Inbox::take(std::span<rte_mbuf*> frames) {
  return rte_ring_sc_dequeue_burst(ring_.get(), reinterpret_cast<void**>(frames.data()),
                                   frames.size(), nullptr);
}

bool Inbox::empty() const {
  return rte_ring_empty(ring_.get()) != 0;
}

}  // namespace quicedge::dataplane
