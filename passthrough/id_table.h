#pragma once

#include <bit>
#include <boost/unordered/unordered_flat_map.hpp>

#include "crypto/random.h"
#include "passthrough/id_mark.h"

namespace quicedge::passthrough {

// The server of each connection ID that some flow has seen: QUIC-LB §4.2, step 3. An ID stays with
// the server that had it first, for as long as any flow holds it.
class IdTable {
 public:
  void add(IdMark id, uint32_t server) {
    ++entries_.try_emplace(id.value(), Entry{server}).first->second.holders;
    sizes_ |= 1U << id.size();
  }

  void remove(IdMark id) {
    const auto found = entries_.find(id.value());
    if (found != entries_.end() && --found->second.holders == 0) entries_.erase(found);
    if (entries_.empty()) sizes_ = 0;
  }

  struct Found {
    uint32_t server;
    size_t id_size;
  };
  // The longest ID with which `bytes` begin.
  std::optional<Found> find(wire::Bytes bytes) const {
    for (uint32_t sizes = sizes_; sizes != 0; sizes ^= std::bit_floor(sizes)) {
      const size_t size = std::bit_width(sizes) - 1;
      const auto found = entries_.find(IdMark(bytes, size).value());
      if (found != entries_.end()) return Found{found->second.server, size};
    }
    return std::nullopt;
  }

  size_t size() const { return entries_.size(); }

 private:
  struct Entry {
    uint32_t server;
    uint32_t holders = 0;
  };
  struct Hash {
    crypto::KeyedHash keyed;
    size_t operator()(uint64_t mark) const {
      return keyed({reinterpret_cast<const uint8_t*>(&mark), sizeof mark});
    }
  };

  boost::unordered_flat_map<uint64_t, Entry, Hash> entries_;
  uint32_t sizes_ = 0;  // a bit for each length that was added
};

}  // namespace quicedge::passthrough
