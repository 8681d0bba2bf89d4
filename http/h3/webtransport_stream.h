#pragma once

#include <boost/intrusive/list.hpp>

#include "http/h3/send_stream.h"

namespace quicedge::http::h3 {

class WebTransport;

// A stream of a WebTransport session. What it reads, its twin on the other connection writes, and
// its peer gets credit for those bytes once the twin's has acknowledged them. Error codes pass
// through unchanged. The two stay until the engine has closed both.
class WebTransportStream final : public SendStream,
                                 public boost::intrusive::list_base_hook<
                                     boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
 public:
  using List =
      boost::intrusive::list<WebTransportStream, boost::intrusive::constant_time_size<false>>;

  // One that we have opened begins by naming its session.
  WebTransportStream(WebTransport& connection, engine::StreamId id, engine::StreamId session);
  ~WebTransportStream();

  engine::StreamId session() const { return session_; }
  // Passes on whatever has arrived so far.
  void join(WebTransportStream& twin);
  // Leaves its twin, and ends both directions. This call and on_closed() may destroy it.
  void abandon(uint64_t error);

  void receive(wire::Bytes data, bool fin);
  void on_acknowledged(size_t count);
  void on_peer_reset(uint64_t error);
  void on_peer_stopped_reading(uint64_t error);
  // `error` is that of any STOP_SENDING.
  void on_closed(uint64_t error);
  // Outside the engine's callbacks, while it is in WebTransport::stopping_.
  void send_stop();

  bool is_overdue = false;  // for WebTransport::expire_waiting_streams()

 private:
  using Hook =
      boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;

  void send(wire::Bytes data, bool fin);
  void reset_output(uint64_t error);
  void stop_input(uint64_t error);
  void release(size_t count);
  wire::Buffer take_held();
  bool can_send() const;
  engine::Streams& quic() const;

  WebTransport& connection_;
  const engine::StreamId session_;
  WebTransportStream* twin_ = nullptr;
  wire::Buffer held_;  // until it has a twin
  size_t unreleased_ = 0;
  size_t header_left_ = 0;  // to be acknowledged
  std::optional<uint64_t> peer_reset_, output_error_, input_error_;
  bool input_ended_;
  bool closed_ = false;
};

}  // namespace quicedge::http::h3
