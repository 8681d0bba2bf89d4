#include "http/h2/session.h"

#include <bit>
#include <boost/container/small_vector.hpp>

#include "base/out_of_memory.h"
#include "http/fields.h"

namespace quicedge::http::h2 {
namespace {

constexpr size_t kOutputBatch = size_t{48} << 10;
// Above transport.max_field_section. nghttp2's own limit is 64 KiB.
constexpr size_t kMaxHeaderBlock = size_t{4} << 20;
constexpr size_t kMaxContinuations = 72;  // of 16 KiB, for the same

// If its queue of streams cannot grow, nghttp2 before 1.61 frees a DATA frame that its stream still
// points to, and frees it again with the session. So the first of the two is skipped.
thread_local bool queue_is_stuck = false;

nghttp2_mem allocator_of(base::MemoryMeter& meter) {
  static const auto kMetered = meter.allocator<nghttp2_mem>();
  auto allocator = meter.allocator<nghttp2_mem>();
  if (nghttp2_version(0x013d00) != nullptr) return allocator;
  allocator.realloc = [](void* block, size_t size, void* user) {
    void* moved = kMetered.realloc(block, size, user);
    queue_is_stuck = moved == nullptr && std::has_single_bit(size);  // unlike its buffers' sizes
    return moved;
  };
  allocator.free = [](void* block, void* user) {
    if (block != nullptr && !std::exchange(queue_is_stuck, false)) kMetered.free(block, user);
  };
  return allocator;
}

using HeaderList = boost::container::small_vector<nghttp2_nv, 32>;

// nghttp2 copies the text, and puts the names in lower case.
void append(HeaderList& list, const Field& field) {
  const auto bytes = [](std::string_view text) {
    return const_cast<uint8_t*>(wire::as_bytes(text).data());
  };
  // Many clients share a backend connection's table, and could probe it (RFC 7541 §7.1).
  const bool secret = field.name == "cookie" || field.name.ends_with("authorization");
  list.push_back({bytes(field.name), bytes(field.value), field.name.size(), field.value.size(),
                  static_cast<uint8_t>(secret ? NGHTTP2_NV_FLAG_NO_INDEX : NGHTTP2_NV_FLAG_NONE)});
}

HeaderList list_of(const Fields& fields, HeaderList list = {}) {
  for (const Field field : fields) append(list, field);
  return list;
}

}  // namespace

Session::Session(Role role, base::BlockCache& blocks, uint32_t window,
                 std::span<const nghttp2_settings_entry> settings)
    : meter_(blocks) {
  nghttp2_option* options = nullptr;
  checked(nghttp2_option_new(&options));
  const base::Handle<nghttp2_option, nghttp2_option_del> owner(options);
  nghttp2_option_set_no_auto_window_update(options, 1);
  nghttp2_option_set_no_closed_streams(options, 1);
  nghttp2_option_set_max_send_header_block_length(options, kMaxHeaderBlock);
  nghttp2_option_set_max_continuations(options, kMaxContinuations);
  // Such values are trimmed instead, as in HTTP/1.1.
  nghttp2_option_set_no_rfc9113_leading_and_trailing_ws_validation(options, 1);

  nghttp2_mem allocator = allocator_of(meter_);
  const auto create =
      role == Role::client ? nghttp2_session_client_new3 : nghttp2_session_server_new3;
  nghttp2_session* session = nullptr;
  checked(create(&session, callbacks(), this, options, &allocator));
  session_.reset(session);

  boost::container::small_vector<nghttp2_settings_entry, 8> all(settings.begin(), settings.end());
  all.push_back({NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, window});
  all.push_back({NGHTTP2_SETTINGS_NO_RFC7540_PRIORITIES, 1});
  checked(nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, all.data(), all.size()));
}

ssize_t Session::checked(ssize_t result) const {
  queue_is_stuck = false;
  if (result == NGHTTP2_ERR_NOMEM || (result < 0 && out_of_memory_)) throw std::bad_alloc();
  return result;
}

template <typename Call>
ssize_t Session::guard(void* user_data, Call call) {
  Session& self = *static_cast<Session*>(user_data);
  ssize_t result = 0;
  const bool completed = base::had_memory_for([&] {
    if constexpr (std::is_void_v<decltype(call(self))>) {
      call(self);
    } else {
      result = call(self);
    }
  });
  self.out_of_memory_ |= !completed;
  return completed ? result : ssize_t{NGHTTP2_ERR_CALLBACK_FAILURE};
}

const nghttp2_session_callbacks* Session::callbacks() {
  static const auto kCallbacks = [] {
    nghttp2_session_callbacks* all = nullptr;
    if (nghttp2_session_callbacks_new(&all) != 0) throw std::bad_alloc();
    nghttp2_session_callbacks_set_on_begin_frame_callback(
        all, [](nghttp2_session*, const nghttp2_frame_hd*, void* user) -> int {
          return guard(user, [](Session& self) { self.on_frame_begin(); });
        });
    nghttp2_session_callbacks_set_on_begin_headers_callback(
        all, [](nghttp2_session*, const nghttp2_frame* frame, void* user) -> int {
          return guard(user, [&](Session& self) { self.on_headers_begin(frame->hd.stream_id); });
        });
    nghttp2_session_callbacks_set_on_header_callback(
        all,
        [](nghttp2_session*, const nghttp2_frame* frame, const uint8_t* name, size_t name_size,
           const uint8_t* value, size_t value_size, uint8_t, void* user) -> int {
          const Field field{wire::as_text({name, name_size}),
                            trimmed(wire::as_text({value, value_size}))};
          return guard(user, [&](Session& self) {
            return self.on_header(frame->hd.stream_id, field)
                       ? 0
                       : NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
          });
        });
    nghttp2_session_callbacks_set_on_frame_recv_callback(
        all, [](nghttp2_session*, const nghttp2_frame* frame, void* user) -> int {
          return guard(user, [&](Session& self) { self.on_frame(*frame); });
        });
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(
        all,
        [](nghttp2_session*, uint8_t, StreamId id, const uint8_t* data, size_t size,
           void* user) -> int {
          return guard(
              user, [&](Session& self) { self.on_stream_data(id, wire::as_text({data, size})); });
        });
    nghttp2_session_callbacks_set_on_frame_send_callback(
        all, [](nghttp2_session*, const nghttp2_frame* frame, void* user) -> int {
          return guard(user, [&](Session& self) { self.on_frame_sent(*frame); });
        });
    nghttp2_session_callbacks_set_on_stream_close_callback(
        all, [](nghttp2_session*, StreamId id, uint32_t error, void* user) -> int {
          return guard(user, [&](Session& self) { self.on_stream_closed(id, error); });
        });
    return all;  // for the life of the process
  }();
  return kCallbacks;
}

nghttp2_data_provider Session::body_source() {
  return {.read_callback = [](nghttp2_session*, StreamId id, uint8_t* out, size_t size,
                              uint32_t* flags, nghttp2_data_source*, void* user) {
    return guard(user, [&](Session& self) {
      return self.fill_data_frame(id, {reinterpret_cast<char*>(out), size}, *flags);
    });
  }};
}

ssize_t Session::fill_data_frame(StreamId id, std::span<char> out, uint32_t& flags) {
  const BodyPart part = read_body(id, out);
  if (!part.ends && part.size == 0) return NGHTTP2_ERR_DEFERRED;
  if (part.ends) flags |= NGHTTP2_DATA_FLAG_EOF;
  if (part.ends && part.trailers != nullptr && !part.trailers->empty()) {
    flags |= NGHTTP2_DATA_FLAG_NO_END_STREAM;
    const HeaderList list = list_of(*part.trailers);
    checked(nghttp2_submit_trailer(get(), id, list.data(), list.size()));
  }
  return static_cast<ssize_t>(part.size);
}

bool Session::receive(std::string_view input) {
  return checked(nghttp2_session_mem_recv(get(), wire::as_bytes(input).data(), input.size())) >= 0;
}

bool Session::produce(base::ByteQueue& out) {
  while (out.size() < kOutputBatch) {
    const uint8_t* frame = nullptr;
    const ssize_t size = checked(nghttp2_session_mem_send(get(), &frame));
    if (size <= 0) return false;
    out.push(wire::as_text({frame, static_cast<size_t>(size)}));
  }
  return true;
}

bool Session::is_over() const {
  return !nghttp2_session_want_read(get()) && !nghttp2_session_want_write(get());
}

StreamId Session::send_request(const Fields& head, bool has_body) {
  const HeaderList list = list_of(head);
  const nghttp2_data_provider source = body_source();
  return checked(nghttp2_submit_request(get(), nullptr, list.data(), list.size(),
                                        has_body ? &source : nullptr, nullptr));
}

void Session::send_response(StreamId id, unsigned status, const Fields& fields, bool has_body) {
  const std::string digits = std::to_string(status);
  HeaderList first;
  append(first, {":status", digits});
  const HeaderList list = list_of(fields, std::move(first));
  const nghttp2_data_provider source = body_source();
  checked(status < 200 ? nghttp2_submit_headers(get(), NGHTTP2_FLAG_NONE, id, nullptr, list.data(),
                                                list.size(), nullptr)
                       : nghttp2_submit_response(get(), id, list.data(), list.size(),
                                                 has_body ? &source : nullptr));
}

void Session::resume(StreamId id) {
  checked(nghttp2_session_resume_data(get(), id));
}

void Session::release(StreamId id, size_t count) {
  nghttp2_session_consume_stream(get(), id, count);
}

void Session::reset(StreamId id, uint32_t error) {
  nghttp2_submit_rst_stream(get(), NGHTTP2_FLAG_NONE, id, error);
}

}  // namespace quicedge::http::h2
