#pragma once

#include <memory>
#include <span>

#include "dataplane/doorbell.h"

struct rte_mbuf;
struct rte_ring;

namespace quicedge::dataplane {

// The frames that other workers have steered to one worker.
class Inbox {
 public:
  Inbox();
  ~Inbox();
  Inbox(const Inbox&) = delete;
  Inbox& operator=(const Inbox&) = delete;

  // For any worker, which then rings the bell. False if there is no room.
  bool put(rte_mbuf* frame);
  Doorbell& bell() { return bell_; }

  // For the owner.
  size_t take(std::span<rte_mbuf*> frames);
  bool empty() const;

 private:
  Doorbell bell_;
  std::unique_ptr<rte_ring, void (*)(void*)> ring_;
};

}  // namespace quicedge::dataplane
