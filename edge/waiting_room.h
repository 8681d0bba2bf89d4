#pragma once

#include "base/pages.h"
#include "wire/datagram.h"

namespace quicedge::edge {

// A bounded queue for the datagrams of clients that have not proved their address, while the worker
// has more urgent work. It holds copies, so that a flood cannot use up the device's buffers.
class WaitingRoom {
 public:
  static constexpr size_t kCapacity = 8192;

  struct Entry {
    wire::Path path;
    wire::Ecn ecn;
    uint16_t size;
    std::array<uint8_t, 1500> bytes;

    wire::MutableBytes payload() { return {bytes.data(), size}; }
  };

  size_t size() const { return size_; }

  bool is_full() const { return size_ == kCapacity; }

  // Takes its memory now, since page faults at the start of a flood would stall the worker.
  void reserve() {
    entries_.emplace(kCapacity);
    for (size_t i = 0; i < kCapacity; ++i) (*entries_)[i].size = 0;
  }

  // Only the first `needed` bytes are copied, and the rest of the entry is junk. False if there is
  // no room. Without reserve(), it may throw std::bad_alloc.
  bool push(const wire::Datagram& datagram, size_t needed) {
    if (is_full() || datagram.payload.size() > sizeof(Entry::bytes)) return false;
    if (!entries_) entries_.emplace(kCapacity);
    Entry& entry = (*this)[size_++];
    entry.path = datagram.path;
    entry.ecn = datagram.ecn;
    entry.size = static_cast<uint16_t>(datagram.payload.size());
    std::ranges::copy(datagram.payload.first(needed), entry.bytes.begin());
    return true;
  }

  // The oldest is the first.
  Entry& operator[](size_t index) const { return (*entries_)[(first_ + index) % kCapacity]; }
  // A long queue has left the cache. Most datagrams are answered from their header alone.
  void prefetch(size_t index) const {
    const auto* start = reinterpret_cast<const uint8_t*>(&(*this)[index]);
    for (size_t at = 0; at < 192; at += 64) __builtin_prefetch(start + at, 1);
  }

  void pop(size_t count) {
    size_ -= count;
    first_ = size_ == 0 ? 0 : first_ + count;  // a short queue stays in the same few pages
  }

 private:
  std::optional<base::Pages<Entry>> entries_;
  size_t first_ = 0;
  size_t size_ = 0;
};

}  // namespace quicedge::edge
