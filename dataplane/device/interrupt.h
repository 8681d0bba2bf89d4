#pragma once

#include "base/descriptor.h"
#include "dataplane/device/queue.h"

namespace quicedge::dataplane {

// A NIC's receive interrupt for one queue. It is on only while the worker sleeps, since each costs
// more than a frame does.
class ReceiveInterrupt {
 public:
  // For Queue::descriptor. Empty if the driver of this started port has no such interrupt.
  static base::Descriptor open(uint16_t port, uint16_t queue);

  // Returns false if it was armed already. A frame that came before may raise no interrupt, so the
  // queue must be polled once more before the sleep.
  bool arm(const Queue& queue);
  void disarm(const Queue& queue);

 private:
  bool armed_ = false;
};

}  // namespace quicedge::dataplane
