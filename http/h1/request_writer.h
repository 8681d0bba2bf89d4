#pragma once

#include "http/exchange.h"

namespace quicedge::http {

// A request's bytes on their way to a backend, framed for HTTP/1.1. The client's flow control
// bounds them: it gets credit only for what has left.
//
// The backend never has a whole request before the client has ended its stream in good order, so
// it cannot act on one whose length turns out to be a lie.
class Upload {
 public:
  // `head` lacks its framing and its empty line.
  Upload(std::string head, const Request& request);

  // False if the client contradicts its Content-Length.
  bool add(std::string_view data);
  bool end(std::string_view trailer_lines);

  // False while it is unknown whether there is a body, which the head must say.
  bool can_begin() const { return framing_ != Framing::undecided; }
  // What to write next; empty if there is nothing just now.
  std::string_view next();
  void advance(size_t count);
  // The bytes of body that the client may now send anew.
  size_t take_credit();
  // Frees everything, and returns the last of the credit.
  size_t discard();

  bool began() const { return offset_ > 0 || !replayable_; }
  bool waits_for_client() const { return !ended_ && !gated_ && unsent_ <= held_back(); }
  bool is_complete() const { return ended_ && unsent_ == 0; }

  // The first block is kept until a second is begun.
  bool is_replayable() const { return replayable_; }
  void rewind();

  // A WebSocket's bytes wait until the backend has agreed: it would read them as a request.
  void open_tunnel() { gated_ = false; }

 private:
  enum class Framing : uint8_t { undecided, length, chunked, tunnel };
  static constexpr size_t kBlockSize = size_t{64} << 10;

  void begin_with_length(std::optional<uint64_t> length);
  void begin_chunked();
  void end_head(std::string_view lines);
  void append(std::string_view bytes);
  size_t held_back() const { return framing_ == Framing::length && remaining_ == 0U && !ended_; }

  std::string front_;
  std::vector<std::string> later_;
  size_t offset_ = 0;  // in front_
  size_t unsent_ = 0;
  size_t owed_ = 0;  // credit
  std::optional<uint64_t> remaining_;
  Framing framing_ = Framing::undecided;
  bool ended_ = false;
  bool gated_ = false;
  bool replayable_ = true;
};

}  // namespace quicedge::http
