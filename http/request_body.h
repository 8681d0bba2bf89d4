#pragma once

#include "base/byte_queue.h"
#include "http/client.h"

namespace quicedge::http {

// Buffers a request's body and trailers for an HTTP/2 or HTTP/3 server. As in RequestWriter, the
// client gets credit only for what has been sent, and the last byte waits until the client has
// ended its stream.
class RequestBody {
 public:
  explicit RequestBody(const RequestHead& head)
      : remaining_(head.content_length), ended_(head.ended) {}

  // False if the client contradicts its Content-Length.
  bool add(std::string_view data) {
    if (remaining_ && data.size() > *remaining_) return false;
    bytes_.push(data);
    if (remaining_) *remaining_ -= data.size();
    owed_ += data.size();
    return true;
  }
  bool end(std::span<const Field> trailers) {
    if (remaining_.value_or(0) > 0) return false;
    for (const Field& field : trailers) trailers_.add(field.name, field.value);
    ended_ = true;
    return true;
  }

  size_t read(std::span<char> out) {
    const size_t count = bytes_.view().copy(out.data(), std::min(out.size(), ready()), sent_);
    sent_ += count;
    replayable_ = replayable_ && sent_ <= kRetained;
    if (!replayable_) bytes_.pop(std::exchange(sent_, 0));
    return count;
  }
  // The bytes sent since the last call.
  size_t take_credit() {
    const size_t credit = owed_ - std::min(owed_, unsent());
    owed_ -= credit;
    return credit;
  }
  // Frees everything, and returns the last of the credit.
  size_t discard() {
    bytes_.clear();
    sent_ = 0;
    return take_credit();
  }

  bool is_replayable() const { return replayable_; }
  void rewind() { sent_ = 0; }

  size_t ready() const { return unsent() - (unsent() > 0 && remaining_ == 0U && !ended_); }
  bool has_ended() const { return ended_; }
  bool is_sent() const { return ended_ && unsent() == 0; }
  // So far.
  bool is_empty() const { return replayable_ && bytes_.empty() && trailers_.empty(); }
  const Fields& trailers() const { return trailers_; }

 private:
  static constexpr size_t kRetained = size_t{64} << 10;  // in case it must be sent again

  size_t unsent() const { return bytes_.size() - sent_; }

  base::ByteQueue bytes_;
  size_t sent_ = 0;  // of bytes_
  size_t owed_ = 0;  // credit
  std::optional<uint64_t> remaining_;
  Fields trailers_;
  bool ended_;
  bool replayable_ = true;
};

}  // namespace quicedge::http
