// The one way between workers. It carries steered frames and small messages, in the order sent.
#pragma once

#include <array>
#include <cstring>
#include <deque>
#include <memory>
#include <span>
#include <vector>

#include "dataplane/doorbell.h"

struct rte_mbuf;
struct rte_ring;

namespace quicedge::dataplane {

// A small value from one worker's Service to another's. The dataplane does not look into it.
struct Message {
  uint32_t tag = 0;
  std::array<uint8_t, 28> body{};

  template <typename Body>
  static Message of(uint32_t tag, const Body& value) {
    static_assert(std::is_trivially_copyable_v<Body> && sizeof value <= sizeof body);
    Message message{tag};
    std::memcpy(message.body.data(), &value, sizeof value);
    return message;
  }
  template <typename Body>
  Body as() const {
    Body value;
    std::memcpy(static_cast<void*>(&value), body.data(), sizeof value);
    return value;
  }
};

// One worker's ring, which all the others write to.
class Inbox {
 public:
  struct Item {
    rte_mbuf* frame;  // null for a message
    Message message;  // with a frame, only its tag counts
  };

  Inbox();
  ~Inbox();
  Inbox(const Inbox&) = delete;
  Inbox& operator=(const Inbox&) = delete;

  // For any worker, which then rings the bell. Returns how many there was room for.
  size_t put(std::span<const Item> items);
  size_t size() const;
  Doorbell& bell() { return bell_; }
  // For the owner.
  size_t take(std::span<Item> items);

 private:
  Doorbell bell_;
  std::unique_ptr<rte_ring, void (*)(void*)> ring_;
};

// One worker's end of the channel.
class WorkerChannel {
 public:
  // `inboxes` has one for each worker.
  WorkerChannel(std::span<Inbox> inboxes, unsigned self)
      : inboxes_(inboxes), self_(self), waiting_(inboxes.size()) {}

  unsigned self() const { return self_; }
  unsigned workers() const { return inboxes_.size(); }
  Inbox& inbox() const { return inboxes_[self_]; }

  // Takes over as many of the frames as that worker's ring has room for, and returns their number.
  size_t steer(unsigned worker, std::span<const Inbox::Item> frames) { return put(worker, frames); }
  // A message is never lost, and never overtakes another: while the ring has no room, it waits
  // here. Throws std::bad_alloc.
  void post(unsigned worker, const Message& message);
  // Messages that are waiting.
  size_t backlog() const { return backlog_; }
  // Tries those again, and wakes the workers that have been sent something.
  void flush() {
    if (backlog_ > 0 || to_wake_ != 0) flush_all();
  }

 private:
  size_t put(unsigned worker, std::span<const Inbox::Item> items);
  bool put_message(unsigned worker, const Message& message);
  void flush_all();

  const std::span<Inbox> inboxes_;
  const unsigned self_;
  std::vector<std::deque<Message>> waiting_;  // by worker
  size_t backlog_ = 0;
  uint64_t to_wake_ = 0;  // a bit for each worker
};

}  // namespace quicedge::dataplane
