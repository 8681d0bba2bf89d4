#pragma once

#include "engine/peer.h"
#include "engine/settings.h"
#include "engine/stats.h"

struct ngtcp2_conn;

namespace quicedge::engine {

// RFC 9000 §2.1.
using StreamId = int64_t;
inline constexpr StreamId kNoStream = -1;

constexpr bool is_bidirectional(StreamId id) {
  return (id & 2) == 0;
}

constexpr bool is_from_server(StreamId id) {
  return (id & 1) != 0;
}

struct Context;

// One QUIC connection, as its Application sees it. No call here calls back into the Application.
class Streams {
 public:
  class Owner {
   public:
    // Schedules the connection to send.
    virtual void wake() = 0;

   protected:
    ~Owner() = default;
  };

  // The Application keeps these current, and the engine applies its limits to them.
  struct Usage {
    size_t open_streams = 0;       // the connection is kept alive while any awaits a response
    size_t admitted_requests = 0;  // those of them that count toward prefix_requests
    size_t send_bytes = 0;         // written or waiting, and not yet acknowledged
    size_t held_bytes = 0;         // of input; it counts toward max_connection_memory
    size_t request_bytes = 0;      // that open requests hold elsewhere: their headers and bodies
    size_t socket_bytes = 0;       // an estimate of what the kernel holds for them
    uint64_t requests = 0;         // since the connection began
    uint64_t progress = 0;         // useful bytes moved; the engine resets it after each datagram
    bool sends_datagrams = false;  // they cannot be split, so the path's MTU is worth finding
  };

  // `internal_error` is the protocol's code for a close that is our own fault.
  Streams(Owner& owner, const TransportSettings& limits, uint64_t internal_error, ngtcp2_conn* quic)
      : quic_(quic), owner_(owner), limits_(limits), internal_error_(internal_error) {}

  const TransportSettings& limits() const { return limits_; }
  Usage& usage() { return usage_; }
  const Usage& usage() const { return usage_; }

  // kNoStream if the peer allows no more.
  StreamId open_unidirectional();
  StreamId open_bidirectional();
  uint64_t bidirectional_streams_left() const;
  // These let the peer open another stream, in place of one that has closed.
  void allow_another_stream();
  void allow_another_unidirectional();
  // Lets the peer send `count` more bytes: on this stream and the connection, or the latter alone.
  void extend_windows(StreamId id, size_t count);
  void extend_connection_window(size_t count);
  // Whether the connection's flow control lets any stream send.
  bool has_send_credit() const;
  // The largest that the peer and the path take now; zero if the peer takes none.
  size_t max_datagram_size() const;
  // In Application::chunk_refused() or on_stream_closed().
  uint64_t stop_sending_code(StreamId id) const;
  // Sends RESET_STREAM.
  void reset(StreamId id, uint64_t error);
  // Sends STOP_SENDING. Never call it from an Application event: it frees the reordered bytes that
  // are being delivered.
  void stop_reading(StreamId id, uint64_t error);
  // Call it when there is something to send, except from an event.
  void wake() { owner_.wake(); }

  // Closes the connection with the protocol's error code, once the engine has control again. The
  // first error is kept.
  void close(uint64_t error, Ending cause = Ending::protocol_error) {
    if (error_) return;
    error_ = error;
    cause_ = cause;
  }
  void close_for_memory();
  std::optional<uint64_t> error() const { return error_; }
  Ending cause() const { return cause_; }
  bool out_of_memory() const { return out_of_memory_; }

 protected:
  ngtcp2_conn* quic_;

 private:
  StreamId opened(int error, const StreamId& id);

  Owner& owner_;
  const TransportSettings& limits_;
  const uint64_t internal_error_;
  Usage usage_;
  std::optional<uint64_t> error_;
  Ending cause_{};
  bool out_of_memory_ = false;
};

// The same on a server, which also knows its client.
class ServerStreams : public Streams {
 public:
  ServerStreams(Owner& owner, const Context& context, const TransportSettings& limits,
                const Peer& peer, Account& account, ngtcp2_conn* quic);

  const Peer& peer() const { return peer_; }
  base::Instant now() const;
  // Uses the latest settings: since the handshake, a reload may have made the host require a client
  // certificate.
  ClientAuth check_client_auth(std::string_view authority) const;

  // How many bytes may wait to be sent or acknowledged. It is lower while memory is short.
  size_t send_limit() const;
  // Whether the client's prefix has room for another request.
  bool admits_request() const;
  void count_cancellation() { account_.count_cancellation(now()); }

 private:
  const Context& context_;
  const Peer& peer_;
  Account& account_;
};

}  // namespace quicedge::engine
