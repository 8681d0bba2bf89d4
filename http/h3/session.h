#pragma once

#include <boost/intrusive/list.hpp>

#include "base/block_cache.h"
#include "http/h3/control_reader.h"
#include "http/h3/message_stream.h"
#include "http/h3/qpack.h"
#include "http/h3/webtransport.h"
#include "http/settings.h"

namespace quicedge::http::h3 {

// Buffers that the connections of one thread share, and that none keeps beyond a call.
struct Workspace {
  SectionReader sections;
  FieldEncoder encoder;
  base::BlockCache streams;
};

// HTTP/3 on one connection, as far as it is the same for a server and a client: the control
// streams, and the way between the engine's streams and their MessageStream objects.
class Session : public engine::Application, protected ControlReader::Listener {
 public:
  void on_stream_data(engine::StreamId id, wire::Bytes data, bool fin) override;
  void on_acknowledged(engine::StreamId id, uint64_t count) override;
  void on_stream_reset(engine::StreamId id, uint64_t error) override;
  void on_stream_closed(engine::StreamId id) override;
  void on_send_window(engine::StreamId id) override;
  void on_stream_credit() override;
  void on_datagram(wire::Bytes data) override;

  void next_chunk(engine::Chunk& chunk) override;
  void chunk_written(const engine::Chunk& chunk, size_t size) override;
  void chunk_blocked(const engine::Chunk&) override { send_queue_.chunk_blocked(); }
  void chunk_refused(const engine::Chunk& chunk) override;
  void maintain() override;
  bool announcement_is_acknowledged() const override { return control_.buffer().size() == 0; }

  // For its streams.
  Role role() const { return role_; }
  // Whether we have opened this stream.
  bool is_ours(engine::StreamId id) const {
    return engine::is_from_server(id) == (role_ == Role::server);
  }
  const Settings& settings() const { return settings_; }
  const std::optional<PeerSettings>& peer_settings() const { return peer_control_.settings(); }
  // Null unless the connection offers it.
  WebTransport* webtransport() const { return webtransport_.get(); }
  Workspace& workspace() const { return workspace_; }
  engine::Streams& quic() const { return quic_; }
  SendQueue& send_queue() { return send_queue_; }
  // The next maintain() calls the stream's.
  void schedule(const MessageStream& stream);

 protected:
  // It offers WebTransport if it has counters for that.
  Session(Role role, const Settings& settings, Workspace& workspace, engine::Streams& quic,
          std::shared_ptr<WebTransportCounters> counters);

  // Null if there is no such stream.
  virtual MessageStream* find(engine::StreamId id) = 0;
  // The same, except that a server creates the stream if it is new.
  virtual MessageStream* find_or_accept(engine::StreamId id) = 0;
  virtual void forget(engine::StreamId id) = 0;

  void send_goaway(uint64_t id);
  bool has_sent_control_frames() const { return control_.buffer().unsent() == 0; }

 private:
  using StreamList = boost::intrusive::list<
      MessageStream,
      boost::intrusive::member_hook<MessageStream, decltype(MessageStream::scheduled),
                                    &MessageStream::scheduled>,
      boost::intrusive::constant_time_size<false>>;

  void send_settings();
  void read_http(engine::StreamId id, wire::Bytes data, bool fin);
  WebTransportStream* find_webtransport(engine::StreamId id) const {
    return webtransport_ ? webtransport_->find(id) : nullptr;
  }
  SendStream* find_sending(engine::StreamId id);
  void close_if(ControlReader::Fault fault);

  const Role role_;
  const Settings settings_;
  Workspace& workspace_;
  engine::Streams& quic_;
  SendQueue send_queue_{quic_};
  // Without a dynamic table, the two QPACK streams need not be opened (RFC 9204 §4.2).
  SendStream control_{send_queue_, quic_.open_unidirectional()};
  ControlReader peer_control_{role_, *this};
  std::vector<engine::StreamId> refused_;
  StreamList scheduled_;
  std::unique_ptr<WebTransport> webtransport_;
};

}  // namespace quicedge::http::h3
