#pragma once

#include <nghttp2/nghttp2.h>

#include <map>

#include "base/handle.h"
#include "tests/simulation/order.h"

namespace quicedge::simulation {

// Either end of an HTTP/2 connection, straight on nghttp2.
class Http2End {
 public:
  using Fields = std::vector<std::pair<std::string, std::string>>;

  struct Stream {
    std::map<std::string, std::string> fields;  // as received
    std::string body;
    bool ended = false;
    bool closed = false;
    std::string_view unsent;
    bool breaks_off = false;  // with a reset, in place of its end
    Order* order = nullptr;
  };

  explicit Http2End(bool is_server) {
    nghttp2_session* session = nullptr;
    (is_server ? nghttp2_session_server_new : nghttp2_session_client_new)(&session,
                                                                          callbacks().get(), this);
    session_.reset(session);
    nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, nullptr, 0);
  }
  Http2End(const Http2End&) = delete;
  Http2End& operator=(const Http2End&) = delete;

  bool receive(std::string_view input) {
    return nghttp2_session_mem_recv(get(), wire::as_bytes(input).data(), input.size()) >= 0;
  }

  void produce(std::string& out) {
    const uint8_t* frame = nullptr;
    for (ssize_t size = 0; (size = nghttp2_session_mem_send(get(), &frame)) > 0;) {
      out += wire::as_text({frame, static_cast<size_t>(size)});
    }
  }

  // A response on that stream, or a request if `id` is zero. Returns the stream's ID.
  int32_t send(int32_t id, const Fields& fields, Bytes body) {
    std::vector<nghttp2_nv> list;
    for (const auto& [name, value] : fields) {
      list.push_back({const_cast<uint8_t*>(wire::as_bytes(name).data()),
                      const_cast<uint8_t*>(wire::as_bytes(value).data()), name.size(),
                      value.size()});
    }
    const nghttp2_data_provider source{.read_callback = read_body};
    if (id == 0) {
      id = nghttp2_submit_request(get(), nullptr, list.data(), list.size(), &source, nullptr);
    } else {
      nghttp2_submit_response(get(), id, list.data(), list.size(), &source);
    }
    streams[id].unsent = wire::as_text(body);
    return id;
  }

  nghttp2_session* get() const { return session_.get(); }

  std::map<int32_t, Stream> streams;
  bool has_settings = false;

 private:
  using Callbacks = base::Handle<nghttp2_session_callbacks, nghttp2_session_callbacks_del>;

  static Stream& stream_of(void* self, int32_t id) {
    return static_cast<Http2End*>(self)->streams[id];
  }

  static ssize_t read_body(nghttp2_session*, int32_t id, uint8_t* out, size_t room, uint32_t* flags,
                           nghttp2_data_source*, void* self) {
    Stream& stream = stream_of(self, id);
    if (stream.unsent.empty() && stream.breaks_off) return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    const size_t size = stream.unsent.copy(reinterpret_cast<char*>(out), room);
    stream.unsent.remove_prefix(size);
    if (stream.unsent.empty() && !stream.breaks_off) *flags |= NGHTTP2_DATA_FLAG_EOF;
    return static_cast<ssize_t>(size);
  }

  static int on_frame(nghttp2_session*, const nghttp2_frame* frame, void* self) {
    const nghttp2_frame_hd& head = frame->hd;
    static_cast<Http2End*>(self)->has_settings |= head.type == NGHTTP2_SETTINGS;
    if (head.type == NGHTTP2_HEADERS || head.type == NGHTTP2_DATA)
      stream_of(self, head.stream_id).ended = (head.flags & NGHTTP2_FLAG_END_STREAM) != 0;
    return 0;
  }

  static Callbacks callbacks() {
    nghttp2_session_callbacks* all = nullptr;
    nghttp2_session_callbacks_new(&all);
    nghttp2_session_callbacks_set_on_frame_recv_callback(all, on_frame);
    nghttp2_session_callbacks_set_on_header_callback(
        all, [](nghttp2_session*, const nghttp2_frame* frame, const uint8_t* name, size_t name_size,
                const uint8_t* value, size_t value_size, uint8_t, void* self) {
          stream_of(self, frame->hd.stream_id)
              .fields.emplace(wire::as_text({name, name_size}), wire::as_text({value, value_size}));
          return 0;
        });
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(
        all,
        [](nghttp2_session*, uint8_t, int32_t id, const uint8_t* data, size_t size, void* self) {
          stream_of(self, id).body += wire::as_text({data, size});
          return 0;
        });
    nghttp2_session_callbacks_set_on_stream_close_callback(
        all, [](nghttp2_session*, int32_t id, uint32_t, void* self) {
          stream_of(self, id).closed = true;
          return 0;
        });
    return Callbacks(all);
  }

  base::Handle<nghttp2_session, nghttp2_session_del> session_;
};

}  // namespace quicedge::simulation
