#pragma once

#include <atomic>

#include "base/descriptor.h"
#include "base/instant.h"

namespace quicedge::dataplane {

// Lets one worker sleep, and any thread wake it. Ringing costs no system call while it is awake.
class Doorbell {
 public:
  struct Descriptors {
    int device = -1;
    int service = -1;
    int old_processes = -1;
  };

  Doorbell();

  // Call after publishing the work.
  void ring();

  // Sleeps until the bell rings, a descriptor (-1: none) is readable or the time is over, unless
  // `has_work` finds something that was published before the bell was armed.
  template <typename Check>
  void sleep(const Descriptors& descriptors, base::Duration longest, Check has_work) {
    state_.exchange(kArmed);
    if (!has_work()) wait(descriptors, longest);
    state_.store(kAwake, std::memory_order_relaxed);
  }

 private:
  static constexpr int kAwake = 0;
  static constexpr int kArmed = 1;

  void wait(Descriptors descriptors, base::Duration longest);

  // Both sides exchange it, so whichever comes second sees all that the first did before.
  alignas(64) std::atomic<int> state_{kAwake};
  base::Descriptor event_;
  bool device_failed_ = false;
};

}  // namespace quicedge::dataplane
