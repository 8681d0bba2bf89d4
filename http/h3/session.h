#pragma once

#include <boost/intrusive/list.hpp>
#include <map>

#include "base/handle.h"
#include "base/out_of_memory.h"
#include "http/h3/frame_gate.h"
#include "http/h3/server.h"
#include "http/h3/stream.h"

namespace quicedge::http {

// HTTP/3 on one connection: nghttp3 between the QUIC streams and their Stream objects.
class Session final : public engine::Application {
 public:
  Session(Http3Server& server, engine::Streams& quic);
  ~Session() override;

  void on_stream_data(int64_t id, wire::Bytes data, bool fin) override;
  void on_acknowledged(int64_t id, uint64_t count) override;
  void on_stream_reset(int64_t id) override;
  void on_reading_stopped(int64_t id) override;
  void on_stream_closed(int64_t id, uint64_t error) override;
  void on_send_window(int64_t id) override;
  void on_stream_limit(uint64_t max_streams) override;
  void on_handshake_complete() override;

  void next_chunk(engine::Chunk& chunk) override;
  void chunk_written(engine::Chunk& chunk, size_t size) override;
  void chunk_blocked(engine::Chunk& chunk) override;
  void chunk_refused(engine::Chunk& chunk) override;
  void maintain() override;

  // RFC 9114 §5.2.
  void announce_shutdown() override;
  void refuse_new_streams() override;
  bool is_drained() const override { return nghttp3_conn_is_drained(http_.get()) != 0; }

  // For its streams.
  Http3Server& server() const { return server_; }
  const Settings& settings() const { return settings_; }
  engine::Streams& quic() const { return quic_; }
  nghttp3_conn* http() const { return http_.get(); }
  bool handshake_complete() const { return handshake_complete_; }
  void describe_client(Request& request) const;
  // The next maintain() calls the stream's.
  void schedule(const Stream& stream);
  void fail(int nghttp3_error);

 private:
  using StreamList = boost::intrusive::list<
      Stream,
      boost::intrusive::member_hook<Stream, decltype(Stream::scheduled), &Stream::scheduled>,
      boost::intrusive::constant_time_size<false>>;

  static nghttp3_callbacks callbacks();
  // For nghttp3's callbacks, which no exception may leave.
  template <typename Work>
  int guard(Work work) {
    if (base::had_memory_for(work)) return 0;
    quic_.close_for_memory();
    return NGHTTP3_ERR_CALLBACK_FAILURE;
  }
  void open_control_streams();
  Stream* find(int64_t id);
  void read_unidirectional(int64_t id, wire::Bytes data, bool fin);
  void read_request(Stream& stream, int64_t id, wire::Bytes data);
  bool check(int64_t nghttp3_result);

  Http3Server& server_;
  const Settings settings_;
  engine::Streams& quic_;
  nghttp3_mem allocator_;
  base::Handle<nghttp3_conn, nghttp3_conn_del> http_;

  bool handshake_complete_ = false;
  std::vector<FrameGate> gates_;  // for each of the client's unidirectional streams
  std::vector<int64_t> lone_fins_;
  std::vector<int64_t> refused_;
  StreamList scheduled_;
  // A tree, since an empty hash table would keep half a kilobyte for each idle connection.
  std::map<int64_t, Stream> streams_;
};

}  // namespace quicedge::http
