#include "passthrough/flow_table.h"

#include "crypto/random.h"

namespace quicedge::passthrough {

FlowTable::FlowTable() {
  crypto::fill_random({reinterpret_cast<uint8_t*>(key_.data()), sizeof key_});
}

FlowNumber FlowTable::add(const Flow& flow, uint32_t client_hash, uint32_t server_hash) {
  // First all that can fail.
  if (free_ == kNoFlow && end_ / kChunk == chunks_.size()) chunks_.emplace_back();
  index_.reserve(2);
  const FlowNumber number = free_ != kNoFlow ? std::exchange(free_, record(free_).older) : end_++;

  Flow& added = (*this)[number] = flow;
  added.live = true;
  added.answered = false;
  record(number) = {{}, client_hash, server_hash, newest_, kNoFlow};
  (newest_ != kNoFlow ? record(newest_).newer : oldest_) = number;
  newest_ = number;

  index_.insert(client_hash, number);
  if (flow.port != 0) index_.insert(server_hash, number);
  ++size_;
  ++unanswered_;
  return number;
}

void FlowTable::mark_answered(FlowNumber flow) {
  if ((*this)[flow].answered) return;
  (*this)[flow].answered = true;
  leave_queue(flow);
}

void FlowTable::remove(FlowNumber flow) {
  Flow& removed = (*this)[flow];
  if (!removed.answered) leave_queue(flow);
  index_.erase(record(flow).client_hash, flow);
  if (removed.port != 0) index_.erase(record(flow).server_hash, flow);
  removed.live = false;
  record(flow).older = std::exchange(free_, flow);
  --size_;
}

void FlowTable::leave_queue(FlowNumber flow) {
  const Record& leaving = record(flow);
  (leaving.older != kNoFlow ? record(leaving.older).newer : oldest_) = leaving.newer;
  (leaving.newer != kNoFlow ? record(leaving.newer).older : newest_) = leaving.older;
  --unanswered_;
}

}  // namespace quicedge::passthrough
