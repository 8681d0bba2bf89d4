#pragma once

#include <ngtcp2/ngtcp2.h>

#include <boost/intrusive/list.hpp>
#include <map>
#include <utility>

#include "base/handle.h"
#include "base/memory_meter.h"
#include "base/out_of_memory.h"
#include "engine/quic/context.h"
#include "engine/quic/server_tls.h"
#include "http/h3/frame_gate.h"
#include "http/h3/stream.h"

namespace quicedge::http {

// HTTP/3 on one connection: nghttp3 between the QUIC streams and their Stream objects.
// A call that goes wrong sets error(), with which the connection then closes.
class Session {
 public:
  class Owner {
   public:
    // There is something to send.
    virtual void wake() = 0;

   protected:
    ~Owner() = default;
  };

  // The next bytes of some stream, for ngtcp2.
  struct Chunk {
    int64_t stream_id = -1;  // none
    bool fin = false;
    size_t count = 0;
    std::array<ngtcp2_vec, 16> parts;
  };

  Session(Owner& owner, engine::Context& context, const engine::TransportSettings& limits,
          const engine::Peer& peer, ngtcp2_conn* quic, base::MemoryMeter& meter);
  ~Session();

  std::optional<uint64_t> error() const { return error_; }
  bool out_of_memory() const { return out_of_memory_; }
  // For the libraries' callbacks, which no exception may leave. Returns nghttp3's kind of result.
  template <typename Work>
  int guard(Work work) {
    if (base::had_memory_for(work)) return 0;
    fail(NGHTTP3_ERR_NOMEM);
    return NGHTTP3_ERR_CALLBACK_FAILURE;
  }
  bool has_requests() const { return !streams_.empty(); }
  // Bytes of requests and responses that got through since the last call.
  uint64_t take_progress() { return std::exchange(progress_, 0); }

  // Events of the transport.
  void on_stream_data(int64_t id, wire::Bytes data, bool fin);
  void on_acknowledged(int64_t id, uint64_t count);
  void on_stream_reset(int64_t id);
  void on_reading_stopped(int64_t id);
  void on_stream_closed(int64_t id, uint64_t error);
  void on_send_window(int64_t id);
  void on_stream_limit(uint64_t max_streams);
  void on_handshake_complete();

  // Each next_chunk() is followed by one of the three calls after it, or by none if ngtcp2 took
  // nothing and gave no reason. What is left of a chunk serves for the next packet of the burst.
  void next_chunk(Chunk& chunk);
  void chunk_written(Chunk& chunk, size_t size);
  void chunk_blocked(Chunk& chunk);
  void chunk_unwanted(Chunk& chunk);
  // Between rounds of reading and writing.
  void tend_streams();

  // The two steps of a graceful shutdown (RFC 9114 §5.2).
  void announce_shutdown();
  void refuse_new_requests();
  bool drained() const { return nghttp3_conn_is_drained(http_.get()) != 0; }

  // For its streams.
  engine::Context& context() const { return context_; }
  const engine::TransportSettings& limits() const { return limits_; }
  ngtcp2_conn* quic() const { return quic_; }
  nghttp3_conn* http() const { return http_.get(); }
  bool handshake_complete() const { return handshake_complete_; }
  size_t& buffered() { return buffered_; }
  size_t& field_bytes() { return field_bytes_; }
  void describe_client(Request& request) const;
  void extend_windows(int64_t id, size_t count);
  void attend(const Stream& stream);
  void wake() { owner_.wake(); }
  void fail(int nghttp3_error);

 private:
  using StreamList = boost::intrusive::list<
      Stream,
      boost::intrusive::member_hook<Stream, decltype(Stream::attention), &Stream::attention>,
      boost::intrusive::constant_time_size<false>>;

  static nghttp3_callbacks callbacks();
  void open_control_streams();
  Stream* find(int64_t id);
  void read_unidirectional(int64_t id, wire::Bytes data, bool fin);
  void read_request(Stream& stream, int64_t id, wire::Bytes data);
  bool check(int64_t nghttp3_result);

  Owner& owner_;
  engine::Context& context_;
  const engine::TransportSettings& limits_;
  const engine::Peer& peer_;
  ngtcp2_conn* quic_;
  nghttp3_mem allocator_;
  base::Handle<nghttp3_conn, nghttp3_conn_del> http_;

  std::optional<uint64_t> error_;
  bool out_of_memory_ = false;
  bool handshake_complete_ = false;
  size_t buffered_ = 0;     // in all SendBuffers
  size_t field_bytes_ = 0;  // of field sections that are not yet whole
  uint64_t progress_ = 0;
  std::vector<FrameGate> gates_;  // for each of the client's unidirectional streams
  std::vector<int64_t> lone_fins_;
  std::vector<int64_t> unwanted_;
  StreamList attention_;
  // A tree, since an empty hash table would keep half a kilobyte for each idle connection.
  std::map<int64_t, Stream> streams_;
};

}  // namespace quicedge::http
