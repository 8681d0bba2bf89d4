#pragma once

#include "base/out_of_memory.h"
#include "passthrough/id_table.h"
#include "passthrough/messages.h"

namespace quicedge::passthrough {

// The servers of all workers' connection IDs. A client that has moved may arrive on any queue, so
// each ID is kept by the one worker that its first bytes name.
class Directory {
 public:
  explicit Directory(Courier& courier) : courier_(courier) {}

  unsigned keeper_of(IdMark id) const {
    return uint64_t{id.head() * 0x9e3779b1U} * courier_.workers() >> 32;
  }
  // False while some worker is so far behind that more notes would only pile up.
  bool has_room() const { return courier_.backlog() < kMaxBacklog; }

  // False if there was no memory for it.
  bool add(IdMark id, uint32_t server) {
    return send({.kind = Note::Kind::add_id, .server = server, .id = id});
  }
  void remove(IdMark id) { send({.kind = Note::Kind::remove_id, .id = id}); }
  void read(const Note& note) {
    note.kind == Note::Kind::add_id ? kept_.add(note.id, note.server) : kept_.remove(note.id);
  }

  // This worker's share.
  const IdTable& kept() const { return kept_; }

 private:
  static constexpr size_t kMaxBacklog = 65'536;

  bool send(const Note& note) {
    const unsigned keeper = keeper_of(note.id);
    return base::had_memory_for(
        [&] { keeper == courier_.self() ? read(note) : courier_.post(keeper, note); });
  }

  Courier& courier_;
  IdTable kept_;
};

}  // namespace quicedge::passthrough
