// WebTransport over HTTP/3 (draft-ietf-webtrans-http3), as an intermediary. A client's session is
// joined to one with a backend, and each stream of either gets a twin on the other's connection.
// The CONNECT request and its capsules are proxied like any tunnel's, and so are not read here.
#pragma once

#include <list>
#include <map>

#include "base/metrics.h"
#include "http/h3/webtransport_stream.h"

namespace quicedge::http::h3 {

class Session;

// One worker's, for the connections on both sides.
struct WebTransportCounters {
  enum class Drop : uint8_t { no_session, too_large, queue_full };

  void count(Drop reason) { drops[static_cast<size_t>(reason)].add(); }
  void report(base::MetricSink& sink) const;

  base::Counter sessions, open_sessions, streams, rejected_streams, datagrams;
  std::array<base::Counter, 3> drops;  // of datagrams
};

// One connection's end of a session. Its CONNECT stream owns it.
class WebTransportSession {
 public:
  WebTransportSession(WebTransport& connection, engine::StreamId id);
  WebTransportSession(const WebTransportSession&) = delete;
  WebTransportSession& operator=(const WebTransportSession&) = delete;
  ~WebTransportSession() { close(); }

  // Call it on a client's end, once the backend has accepted.
  void join(WebTransportSession& backend);
  // Closes both ends, and resets their streams.
  void close();

  WebTransport& connection() const { return connection_; }

 private:
  friend WebTransport;

  void forward_datagram(wire::Bytes payload);
  void charge(size_t bytes);

  WebTransport& connection_;
  const engine::StreamId id_;
  WebTransportSession* peer_ = nullptr;
  std::vector<wire::Buffer> early_datagrams_;
  size_t charged_ = 0;  // to a client, for what its backend's connection holds
  bool closed_ = false;
};

// The sessions of one connection, with their streams and datagrams. The calls that have the names
// of engine::Application's follow its rules.
class WebTransport {
 public:
  WebTransport(Session& session, std::shared_ptr<WebTransportCounters> counters);
  WebTransport(const WebTransport&) = delete;
  WebTransport& operator=(const WebTransport&) = delete;

  WebTransportStream* find(engine::StreamId id);
  // Takes the first bytes of one of the peer's streams. If that turns out to be one of HTTP's, it
  // returns all that have arrived, which are valid until the next call.
  std::optional<wire::Bytes> accept(engine::StreamId id, wire::Bytes data, bool fin);
  void on_stream_closed(engine::StreamId id);
  void on_stream_credit();
  void on_datagram(wire::Bytes datagram);

  // Puts a datagram in the place of a stream's chunk, if it is a datagram's turn.
  void next_chunk(engine::Chunk& chunk);
  void chunk_written(const engine::Chunk& chunk);
  void maintain();

  bool has_waiting_streams() const { return !waiting_.empty(); }
  // Call it at intervals. It rejects the streams whose session has not come since the last call.
  void expire_waiting_streams();

  Session& session() const { return session_; }
  engine::Streams& quic() const;
  const std::shared_ptr<WebTransportCounters>& counters() const { return counters_; }

 private:
  friend WebTransportSession;
  friend WebTransportStream;

  WebTransportSession* find_session(engine::StreamId id) const;
  void forward(WebTransportStream& stream);
  void forward_waiting();
  WebTransportStream* open(bool bidirectional, engine::StreamId session);
  void abandon_streams(engine::StreamId session);
  void erase(const WebTransportStream& stream);
  void send_datagram(engine::StreamId session, wire::Bytes payload);
  void pop_datagram();

  Session& session_;
  const std::shared_ptr<WebTransportCounters> counters_;
  std::map<engine::StreamId, WebTransportSession*> sessions_;
  engine::StreamId next_session_ = 0;  // above that of every session so far
  size_t waiting_bytes_ = 0;
  WebTransportStream::List waiting_;   // for their session, or for the peer to allow their twin
  WebTransportStream::List stopping_;  // for maintain() to send STOP_SENDING
  std::map<engine::StreamId, WebTransportStream> streams_;
  std::map<engine::StreamId, wire::Buffer> starts_;  // too short to tell what stream they begin
  wire::Buffer start_;
  std::list<wire::Buffer> datagrams_;  // to send
  size_t datagram_bytes_ = 0;
  bool is_datagrams_turn_ = false;
};

}  // namespace quicedge::http::h3
