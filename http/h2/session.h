#pragma once

#include <nghttp2/nghttp2.h>

#include <span>

#include "base/byte_queue.h"
#include "base/handle.h"
#include "base/memory_meter.h"
#include "http/field_list.h"

namespace quicedge::http::h2 {

using StreamId = int32_t;

// HTTP/2 on one connection, as far as it is the same for a client and a server: bytes in and out of
// nghttp2, and its callbacks as methods. It does no I/O, and gives no flow control credit by
// itself.
class Session {
 public:
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  // What read_body() has for a DATA frame.
  struct BodyPart {
    size_t size = 0;
    bool ends = false;
    const Fields* trailers = nullptr;
  };

 protected:
  enum class Role : uint8_t { client, server };

  // `window` is each stream's, for what the peer sends.
  Session(Role role, base::BlockCache& blocks, uint32_t window,
          std::span<const nghttp2_settings_entry> settings);
  ~Session() = default;

  // These two make the calls below, and throw std::bad_alloc if one of them does.
  // False if the peer does not speak HTTP/2, or floods us; the connection must close at once.
  bool receive(std::string_view input);
  // Appends frames until `out` holds a few of them. Returns whether there may be more.
  bool produce(base::ByteQueue& out);
  // Whether nothing more will be sent or received, as after a connection error.
  bool is_over() const;

  virtual void on_frame_begin() {}
  virtual void on_headers_begin(StreamId /*id*/) {}
  // Returns false to reset the stream. nghttp2 has checked the rules of RFC 9113 §8.
  virtual bool on_header(StreamId id, const Field& field) = 0;
  // After the frame's headers or data.
  virtual void on_frame(const nghttp2_frame& frame) = 0;
  virtual void on_stream_data(StreamId id, std::string_view data) = 0;
  virtual void on_frame_sent(const nghttp2_frame& frame) = 0;
  virtual void on_stream_closed(StreamId id, uint32_t error) = 0;
  // If it gives nothing and does not end the body, it is not called again before resume().
  virtual BodyPart read_body(StreamId id, std::span<char> out) = 0;

  // These queue frames for produce(). Any may throw std::bad_alloc but the last two.
  StreamId send_request(const Fields& head, bool has_body);
  void send_response(StreamId id, unsigned status, const Fields& fields, bool has_body);
  void resume(StreamId id);
  // Lets the peer send `count` more bytes on this stream.
  void release(StreamId id, size_t count);
  void reset(StreamId id, uint32_t error);

  nghttp2_session* get() const { return session_.get(); }
  // After that, nghttp2 allows no call but the one that deletes the session.
  bool ran_out_of_memory() const { return out_of_memory_ || meter_.ran_out(); }
  size_t memory() const { return meter_.bytes(); }

 private:
  static const nghttp2_session_callbacks* callbacks();
  static nghttp2_data_provider body_source();
  template <typename Call>
  static ssize_t guard(void* user_data, Call call);
  ssize_t fill_data_frame(StreamId id, std::span<char> out, uint32_t& flags);
  ssize_t checked(ssize_t result) const;

  base::MemoryMeter meter_;
  base::Handle<nghttp2_session, nghttp2_session_del> session_;
  bool out_of_memory_ = false;
};

inline bool ends_stream(const nghttp2_frame& frame) {
  return (frame.hd.type == NGHTTP2_HEADERS || frame.hd.type == NGHTTP2_DATA) &&
         (frame.hd.flags & NGHTTP2_FLAG_END_STREAM) != 0;
}

}  // namespace quicedge::http::h2
