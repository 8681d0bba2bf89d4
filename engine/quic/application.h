// The interface that the engine calls on the application protocol, such as HTTP/3. streams.h has
// the calls in the other direction.
#pragma once

#include <sys/uio.h>

#include <memory>
#include <string>

#include "engine/quic/streams.h"

namespace quicedge::engine {

// The next bytes of one stream. They stay in place until on_acknowledged() has covered them, or
// the stream is closed: retransmissions are made from them.
struct Chunk {
  StreamId stream = kNoStream;
  bool fin = false;
  bool is_datagram = false;  // instead: one that max_datagram_size() allows, which is sent once
  size_t count = 0;          // of parts
  std::array<iovec, 4> parts;
};

// The protocol on one connection. It exists from when the server can send 1-RTT data, which is
// before the handshake is complete. Any call may throw std::bad_alloc, which closes the connection,
// and none is made after Streams::close().
class Application {
 public:
  virtual ~Application() = default;

  // Events, while a packet is being read.

  // Data arrives in order, and the view is valid only during the call. The peer gets no new flow
  // control credit until extend_windows().
  virtual void on_stream_data(StreamId id, wire::Bytes data, bool fin) = 0;
  // The peer acknowledged the oldest `count` bytes that were still unacknowledged.
  virtual void on_acknowledged(StreamId id, uint64_t count) = 0;
  // The peer sent RESET_STREAM.
  virtual void on_stream_reset(StreamId id, uint64_t error) = 0;
  // Both directions have ended, and the engine is about to forget the stream.
  virtual void on_stream_closed(StreamId id) = 0;
  // The peer has given a blocked stream more credit.
  virtual void on_send_window(StreamId id) = 0;
  // How many bidirectional streams the peer may have opened, since the connection began.
  virtual void on_stream_limit(uint64_t max_streams) = 0;
  // We may open more streams of one kind or the other.
  virtual void on_stream_credit() = 0;
  // RFC 9221. The view is valid only during the call.
  virtual void on_datagram(wire::Bytes data) = 0;
  virtual void on_handshake_complete() = 0;

  // Sending. Each next_chunk() is followed by one of the three calls after it, or by none if the
  // packet had no room.
  // A packet is half built during these calls, so they must not reset a stream.

  virtual void next_chunk(Chunk& chunk) = 0;
  virtual void chunk_written(const Chunk& chunk, size_t size) = 0;
  // The stream is out of credit, until on_send_window().
  virtual void chunk_blocked(const Chunk& chunk) = 0;
  // The peer sent STOP_SENDING.
  virtual void chunk_refused(const Chunk& chunk) = 0;

  // After each burst, when no packet is being read or written.
  virtual void maintain() = 0;
  // When maintain() is to be called, even if nothing else happens.
  virtual base::Instant deadline() const { return base::kNever; }

  // Graceful shutdown: announce_shutdown() comes first, and refuse_new_streams() one probe timeout
  // after the peer has acknowledged that. The connection closes once is_drained().
  virtual void announce_shutdown() = 0;
  virtual bool announcement_is_acknowledged() const = 0;
  virtual void refuse_new_streams() = 0;
  virtual bool is_drained() const = 0;
};

// One for each worker. It outlives the connections.
class ApplicationProtocol {
 public:
  // The protocol's own codes for the closes that the engine decides on.
  struct ErrorCodes {
    uint64_t no_error;
    uint64_t internal_error;
    uint64_t excessive_load;
  };

  const std::string_view alpn;
  const ErrorCodes codes;

  // Identifies the protocol's settings that a client remembers for 0-RTT. Early data is refused if
  // its ticket was issued when this value was different.
  virtual uint64_t early_data_settings() const = 0;
  // Whether new connections offer datagrams, and as many streams of every kind as of requests.
  virtual bool uses_all_stream_kinds() const = 0;
  virtual std::string error_name(uint64_t code) const { return std::to_string(code); }

  // `streams` outlives the result.
  virtual std::unique_ptr<Application> start(ServerStreams& streams) = 0;

 protected:
  ApplicationProtocol(std::string_view name, ErrorCodes error_codes)
      : alpn(name), codes(error_codes) {}
  ~ApplicationProtocol() = default;
};

}  // namespace quicedge::engine
