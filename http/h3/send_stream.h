// The sending half of HTTP/3 streams, and the order in which they send.
#pragma once

#include <boost/intrusive/set.hpp>
#include <utility>

#include "engine/quic/application.h"
#include "http/h3/priority.h"
#include "http/h3/protocol.h"
#include "http/h3/send_buffer.h"

namespace quicedge::http::h3 {

class SendQueue;

// Frames what is written to one stream, and holds it until it is acknowledged.
class SendStream : public boost::intrusive::set_base_hook<
                       boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  SendStream(SendQueue& queue, engine::StreamId id) : queue_(queue), id_(id) {}
  SendStream(const SendStream&) = delete;
  SendStream& operator=(const SendStream&) = delete;
  ~SendStream();

  engine::StreamId id() const { return id_; }
  const SendBuffer& buffer() const { return buffer_; }
  Priority priority() const { return priority_; }
  void set_priority(Priority priority);

  void write(wire::Bytes bytes);
  void write_frame(FrameType type, wire::Bytes payload);
  // Space for up to `size` bytes of a DATA frame, which write_data() then takes without a copy.
  wire::MutableBytes data_space(size_t size);
  // With an `owner`, the bytes are not copied.
  void write_data(wire::Bytes data, std::shared_ptr<const void> owner = nullptr);
  void write_end();
  // Nothing more is sent, as after RESET_STREAM.
  void stop_sending();

  void on_acknowledged(size_t count);
  void on_send_window();
  // Whether the peer has taken any of its bytes since the last call.
  bool take_progress() { return std::exchange(progressed_, false); }
  // Whether it has something to send, and stream credit for that.
  bool is_queued() const { return is_linked(); }

 private:
  friend SendQueue;
  enum class State : uint8_t { open, ending, done };

  void write_frame_header(FrameType type, size_t size);
  // Brings the queue and the connection's total up to date with the buffer.
  void settle();
  void enqueue();

  SendQueue& queue_;
  const engine::StreamId id_;
  SendBuffer buffer_;
  const uint8_t* data_space_ = nullptr;
  size_t counted_ = 0;  // in the connection's total
  uint64_t rank_ = 0;   // while it is queued
  Priority priority_;
  State state_ = State::open;
  bool blocked_ = false;
  bool progressed_ = false;
};

// The streams of one connection that have something to send (RFC 9218 §10). The control stream goes
// first, and then the most urgent. Among equals, the oldest is sent whole, and the incremental ones
// take turns.
class SendQueue {
 public:
  explicit SendQueue(engine::Streams& quic) : quic_(quic) {}

  // As in engine::Application.
  void next_chunk(engine::Chunk& chunk);
  void chunk_written(size_t size);
  void chunk_blocked();
  // Whether any stream has made progress since the last call.
  bool take_progress() { return std::exchange(progressed_, false); }

 private:
  friend SendStream;
  struct Before {
    bool operator()(const SendStream& a, const SendStream& b) const {
      return a.rank_ != b.rank_ ? a.rank_ < b.rank_ : a.id_ < b.id_;
    }
  };

  engine::Streams& quic_;
  boost::intrusive::multiset<SendStream, boost::intrusive::compare<Before>,
                             boost::intrusive::constant_time_size<false>>
      streams_;
  uint64_t turns_ = 0;
  bool progressed_ = false;
};

}  // namespace quicedge::http::h3
