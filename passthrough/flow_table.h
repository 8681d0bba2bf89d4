#pragma once

#include <vector>

#include "passthrough/flow.h"
#include "passthrough/flow_index.h"

namespace quicedge::passthrough {

// One worker's flows, by the addresses of their datagrams in either direction.
class FlowTable {
 public:
  FlowTable();

  // Multilinear hashing under a random key (Lemire and Kaser, 2014): no sender can tell which
  // addresses collide. The local address is ours, so its last four bytes are enough.
  uint32_t hash(const wire::Endpoint& remote, const wire::Endpoint& local) const {
    std::array<uint32_t, 6> words;
    std::memcpy(words.data(), remote.address.octets.data(), 16);
    std::memcpy(&words[4], &local.address.octets[12], 4);
    words[5] = uint32_t{remote.port} << 16 | local.port;
    uint64_t sum = key_.back();
#pragma GCC unroll 6
    for (size_t i = 0; i < words.size(); ++i) sum += key_[i] * words[i];
    // Without this mixing, consecutive ports would be evenly spaced, which is bad for probing.
    return static_cast<uint32_t>((sum ^ sum >> 32) * 0x9e3779b97f4a7c15 >> 32);
  }

  // The stages of a look-up. Over a burst, each brings into the cache what the next reads.
  void prefetch_slot(uint32_t hash) const { index_.prefetch(hash); }
  // False if no flow has that hash.
  bool prefetch_flow(uint32_t hash) const {
    const FlowNumber first = index_.find(hash, [](FlowNumber) { return true; });
    if (first != kNoFlow) __builtin_prefetch(&(*this)[first], 1);
    return first != kNoFlow;
  }
  template <typename Predicate>
  FlowNumber find(uint32_t hash, Predicate matches) const {
    return index_.find(hash, matches);
  }

  Flow& operator[](FlowNumber flow) const { return chunks_[flow / kChunk].flows[flow % kChunk]; }
  FlowHistory& history(FlowNumber flow) const { return record(flow).history; }

  // It starts unanswered. `server_hash` counts only if it has a port.
  FlowNumber add(const Flow& flow, uint32_t client_hash, uint32_t server_hash);
  void mark_answered(FlowNumber flow);
  void remove(FlowNumber flow);

  size_t size() const { return size_; }
  size_t unanswered() const { return unanswered_; }
  FlowNumber oldest_unanswered() const { return oldest_; }
  // Every flow's number is below this. Not every such number is a live flow's.
  FlowNumber end() const { return end_; }

 private:
  struct Record {
    FlowHistory history;
    uint32_t client_hash;
    uint32_t server_hash;
    FlowNumber older;  // among the unanswered, or the free
    FlowNumber newer;
  };
  static constexpr size_t kChunk = base::Pages<Flow>::kHugePage / sizeof(Flow);
  struct Chunk {
    base::Pages<Flow> flows{kChunk};
    base::Pages<Record> records{kChunk};
  };

  Record& record(FlowNumber flow) const { return chunks_[flow / kChunk].records[flow % kChunk]; }
  void leave_queue(FlowNumber flow);

  std::array<uint64_t, 7> key_{};
  FlowIndex index_;
  std::vector<Chunk> chunks_;
  FlowNumber end_ = kNoFlow + 1;
  FlowNumber free_ = kNoFlow;
  FlowNumber oldest_ = kNoFlow;
  FlowNumber newest_ = kNoFlow;
  size_t size_ = 0;
  size_t unanswered_ = 0;
};

}  // namespace quicedge::passthrough
