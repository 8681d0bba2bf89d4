#pragma once

#include "base/out_of_memory.h"
#include "passthrough/id_table.h"
#include "passthrough/messages.h"

namespace quicedge::passthrough {

// Maps connection IDs to servers, across all workers. A client that has migrated may arrive on any
// queue, so the table is sharded: an ID's first bytes select the worker that owns its entry.
class Directory {
 public:
  explicit Directory(dataplane::WorkerChannel& channel) : channel_(channel) {}

  unsigned owner_of(IdMark id) const {
    return uint64_t{id.head() * 0x9e3779b1U} * channel_.workers() >> 32;
  }
  // False while some worker is so far behind that more messages would only pile up.
  bool has_room() const { return channel_.backlog() < kMaxBacklog; }

  // False if there was no memory for it.
  bool add(IdMark id, uint32_t server) { return send(kAddId, {id, server}); }
  void remove(IdMark id) { send(kRemoveId, {id}); }
  void on_message(uint32_t tag, const IdMessage& message) {
    if (tag == kAddId) {
      shard_.add(message.id, message.server);
    } else {
      shard_.remove(message.id);
    }
  }

  // The entries that this worker owns.
  const IdTable& shard() const { return shard_; }

 private:
  static constexpr size_t kMaxBacklog = 65'536;

  bool send(MessageTag tag, const IdMessage& message) {
    return base::had_memory_for([&] {
      const unsigned owner = owner_of(message.id);
      if (owner == channel_.self()) return on_message(tag, message);
      channel_.post(owner, dataplane::Message::of(tag, message));
    });
  }

  dataplane::WorkerChannel& channel_;
  IdTable shard_;
};

}  // namespace quicedge::passthrough
