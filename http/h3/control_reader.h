#pragma once

#include <boost/container/flat_map.hpp>

#include "engine/quic/streams.h"
#include "http/h3/frame_reader.h"
#include "http/h3/priority.h"

namespace quicedge::http::h3 {

// Reads the peer's unidirectional streams (RFC 9114 §6.2), except WebTransport's: its control
// stream, its two QPACK streams, and any of unknown types. Each method returns the error that
// closes the connection, if any.
class ControlReader {
 public:
  using Fault = std::optional<Error>;

  class Listener {
   public:
    // From a server: it processes no request on this stream or a later one.
    virtual void on_goaway(engine::StreamId /*first_refused*/) {}
    // From a client.
    virtual Fault on_priority_update(engine::StreamId /*id*/, Priority /*priority*/) { return {}; }

   protected:
    ~Listener() = default;
  };

  // `role` is ours.
  ControlReader(Role role, Listener& listener) : role_(role), listener_(listener) {}

  Fault read(engine::StreamId id, wire::Bytes data);
  // For a stream that has ended or been reset.
  Fault on_end(engine::StreamId id) const;
  bool knows(engine::StreamId id) const { return streams_.contains(id); }
  void forget(engine::StreamId id) { streams_.erase(id); }
  // Null until they have arrived.
  const std::optional<PeerSettings>& settings() const { return settings_; }

 private:
  struct Incoming {
    VarintReader type_reader;
    std::optional<StreamType> type;
  };

  Fault open(StreamType type);
  Fault read_control(wire::Bytes data);
  Fault check_frame(const FrameReader::Piece& piece);
  Fault read_frame(FrameType type, wire::Bytes payload);
  Fault read_settings(wire::Bytes payload);
  Fault read_goaway(uint64_t id);
  Fault read_decoder_stream(wire::Bytes data);

  const Role role_;
  Listener& listener_;
  boost::container::flat_map<engine::StreamId, Incoming> streams_;  // QUIC's stream limit bounds it
  FrameReader frames_;
  wire::Buffer partial_;  // of a frame that came in several pieces
  uint64_t goaway_id_ = UINT64_MAX;
  uint64_t max_push_id_ = 0;
  std::optional<PeerSettings> settings_;
  uint8_t opened_ = 0;  // a bit for each StreamType
  bool has_settings_ = false;
  bool in_cancellation_ = false;
};

}  // namespace quicedge::http::h3
