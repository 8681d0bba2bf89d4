#pragma once

#include "http/client.h"

namespace quicedge::http {

// Frames and buffers one request for HTTP/1.1. The client's flow control bounds the buffer, since
// the client gets credit only for bytes that have been written.
//
// The server never has a complete request before the client has ended its stream cleanly, so it
// cannot act on one whose Content-Length turns out to be wrong.
class RequestWriter {
 public:
  // `websocket_key` is for a head that opens a WebSocket.
  RequestWriter(const RequestHead& head, std::string_view websocket_key);

  // False if the client contradicts its Content-Length.
  bool add(std::string_view data);
  bool end(std::span<const Field> trailers);

  // False while it is unknown whether there is a body, which the head must say.
  bool can_begin() const { return framing_ != Framing::undecided; }
  // What to write next; empty if there is nothing just now.
  std::string_view next();
  void advance(size_t count);
  // The body bytes written since the last call, for which the client may now get credit.
  size_t take_credit();
  // Frees everything, and returns the last of the credit.
  size_t discard();

  bool began() const { return offset_ > 0 || !replayable_; }
  bool waits_for_client() const { return !ended_ && !gated_ && unsent_ <= held_back(); }
  bool is_complete() const { return ended_ && unsent_ == 0; }

  // The first block is kept until a second is begun.
  bool is_replayable() const { return replayable_; }
  void rewind();

  // A WebSocket's bytes wait until the server has accepted it, or the server would read them as a
  // request.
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
