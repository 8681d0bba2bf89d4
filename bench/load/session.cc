#include "bench/load/session.h"

#include <boost/container/small_vector.hpp>

#include "wire/header.h"

namespace quicedge::bench {
namespace {

// What a desktop browser sends for an image on a site that has set two cookies.
constexpr std::array<std::pair<std::string_view, std::string_view>, 14> kBrowserHeaders = {{
    {"sec-ch-ua-platform", R"("Linux")"},
    {"user-agent",
     "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 "
     "Safari/537.36"},
    {"sec-ch-ua", R"("Chromium";v="140", "Not=A?Brand";v="24")"},
    {"sec-ch-ua-mobile", "?0"},
    {"accept", "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8"},
    {"sec-fetch-site", "same-origin"},
    {"sec-fetch-mode", "no-cors"},
    {"sec-fetch-dest", "image"},
    {"referer", "https://example.test/articles/2026/a-page-with-images"},
    {"accept-encoding", "gzip, deflate, br, zstd"},
    {"accept-language", "en-GB,en-US;q=0.9,en;q=0.8"},
    {"cookie", "session=7d1f0c5b9e2a4c68b3f1a0d94e7c2b58"},
    {"cookie", "preferences=theme%3Ddark%26currency%3DEUR"},
    {"priority", "i"},
}};

int outcome(bool succeeded) {
  return succeeded ? 0 : NGTCP2_ERR_CALLBACK_FAILURE;
}

nghttp3_nv field(std::string_view name, std::string_view value) {
  return {wire::as_bytes(name).data(), wire::as_bytes(value).data(), name.size(), value.size()};
}

engine::ClientSettings settings_for(const wire::Path& path, const std::string& name,
                                    const wire::Buffer& token) {
  constexpr auto kV1 = wire::Version::v1;
  return {path, name, {"h3"}, {.supported = {kV1}, .chosen = kV1, .available = {kV1}},
          {},   {},   token};
}

}  // namespace

Session::Session(const wire::Path& path, const engine::ServerTrust& trust, const Requests& requests,
                 Responses& responses, base::Instant now, const wire::Buffer& token)
    : ClientTransport(settings_for(path, requests.server_name, token), trust, now),
      requests_(requests),
      responses_(responses),
      to_ask_(requests.count) {
  ngtcp2_transport_params local = parameters();
  local.initial_max_data = local.initial_max_stream_data_bidi_local = requests.window;
  open(quic_callbacks(), local);
  if (requests.resume) keep_tickets();
}

void Session::keep_tickets() {
  SSL_CTX* context = SSL_get_SSL_CTX(tls_.get());
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT);
  SSL_CTX_sess_set_new_cb(context, [](SSL* tls, SSL_SESSION* ticket) {
    Session& self = of(&Transport::of(tls));
    self.responses_.ticket.reset(ticket, SSL_SESSION_free);
    self.has_ticket_ = true;
    return 1;
  });
  if (responses_.ticket) SSL_set_session(tls_.get(), responses_.ticket.get());
}

ngtcp2_callbacks Session::quic_callbacks() {
  ngtcp2_callbacks on = callbacks();
  on.handshake_completed = [](ngtcp2_conn*, void* self) { return outcome(of(self).start_http()); };
  on.handshake_confirmed = [](ngtcp2_conn*, void* self) {
    of(self).confirmed_ = true;
    return 0;
  };
  on.recv_new_token = [](ngtcp2_conn*, const uint8_t* token, size_t size, void* self) {
    of(self).responses_.token.assign(token, token + size);
    return 0;
  };
  on.recv_stream_data = [](ngtcp2_conn*, uint32_t flags, int64_t stream, uint64_t,
                           const uint8_t* data, size_t size, void* self, void*) {
    if (!of(self).start_http()) return outcome(false);
    const nghttp3_ssize used = nghttp3_conn_read_stream(of(self).http_.get(), stream, data, size,
                                                        (flags & NGTCP2_STREAM_DATA_FLAG_FIN) != 0);
    if (used > 0) of(self).consume(stream, used);
    return outcome(used >= 0);
  };
  on.acked_stream_data_offset = [](ngtcp2_conn*, int64_t stream, uint64_t, uint64_t size,
                                   void* self, void*) {
    return outcome(nghttp3_conn_add_ack_offset(of(self).http_.get(), stream, size) == 0);
  };
  on.extend_max_stream_data = [](ngtcp2_conn*, int64_t stream, uint64_t, void* self, void*) {
    return outcome(!of(self).http_ ||
                   nghttp3_conn_unblock_stream(of(self).http_.get(), stream) == 0);
  };
  on.stream_close = [](ngtcp2_conn*, uint32_t, int64_t stream, uint64_t code, void* self, void*) {
    Session& session = of(self);
    session.responses_.wrong += session.open_.erase(stream);  // it never ended
    if (session.http_) nghttp3_conn_close_stream(session.http_.get(), stream, code);
    return 0;
  };
  return on;
}

nghttp3_callbacks Session::http_callbacks() {
  nghttp3_callbacks on{};
  on.recv_header = [](nghttp3_conn*, int64_t stream, int32_t token, nghttp3_rcbuf*,
                      nghttp3_rcbuf* value, uint8_t, void* self, void*) {
    if (token != NGHTTP3_QPACK_TOKEN__STATUS) return 0;
    const nghttp3_vec status = nghttp3_rcbuf_get_buf(value);
    of(self).open_[stream].ok = wire::as_text({status.base, status.len}) == "200";
    return 0;
  };
  on.recv_data = [](nghttp3_conn*, int64_t stream, const uint8_t* data, size_t size, void* self,
                    void*) {
    const wire::Bytes body = of(self).requests_.body;
    Response& response = of(self).open_[stream];
    response.ok = response.ok && response.size + size <= body.size() &&
                  wire::equal(body.subspan(response.size, size), {data, size});
    response.size += size;
    of(self).body_bytes_ += response.ok ? size : 0;
    of(self).consume(stream, size);
    return 0;
  };
  on.end_stream = [](nghttp3_conn*, int64_t stream, void* self, void*) {
    Session& session = of(self);
    const Response& response = session.open_[stream];
    const bool right = response.ok && response.size == session.requests_.body.size();
    ++(right ? session.responses_.right : session.responses_.wrong);
    session.open_.erase(stream);
    if (session.requests_.interval.count() > 0) {
      session.responses_.times.push_back(std::chrono::steady_clock::now() - session.asked_);
    }
    return 0;
  };
  return on;
}

bool Session::start_http() {
  if (http_) return true;
  const nghttp3_callbacks on = http_callbacks();
  nghttp3_settings settings;
  nghttp3_settings_default(&settings);
  nghttp3_conn* http = nullptr;
  if (nghttp3_conn_client_new(&http, &on, &settings, nullptr, static_cast<Transport*>(this)) != 0) {
    return false;
  }
  http_.reset(http);
  std::array<int64_t, 3> streams{};
  for (int64_t& stream : streams) {
    if (ngtcp2_conn_open_uni_stream(quic_.get(), &stream, nullptr) != 0) return false;
  }
  return nghttp3_conn_bind_control_stream(http, streams[0]) == 0 &&
         nghttp3_conn_bind_qpack_streams(http, streams[1], streams[2]) == 0;
}

base::Instant Session::deadline() const {
  const bool is_pausing = requests_.interval.count() > 0 && http_ && to_ask_ > 0 && open_.empty();
  return std::min(engine::to_instant(ngtcp2_conn_get_expiry(quic_.get())),
                  is_pausing ? asked_ + requests_.interval : base::kNever);
}

bool Session::ask(base::Instant now) {
  int64_t stream = 0;
  while (to_ask_ > 0 && open_.size() < requests_.streams && now >= asked_ + requests_.interval &&
         ngtcp2_conn_open_bidi_stream(quic_.get(), &stream, nullptr) == 0) {
    const bool uploads = requests_.upload > 0;
    const std::string length = std::to_string(requests_.upload);
    boost::container::small_vector<nghttp3_nv, 20> fields = {
        field(":method", uploads ? "POST" : "GET"), field(":scheme", "https"),
        field(":authority", requests_.server_name), field(":path", requests_.path)};
    if (uploads) fields.push_back(field("content-length", length));
    if (requests_.browser_headers) {
      for (const auto& [name, value] : kBrowserHeaders) fields.push_back(field(name, value));
    }
    const nghttp3_data_reader body{next_upload};
    if (nghttp3_conn_submit_request(http_.get(), stream, fields.data(), fields.size(),
                                    uploads ? &body : nullptr, nullptr) != 0) {
      return false;
    }
    open_[stream] = {};
    asked_ = now;
    --to_ask_;
  }
  return true;
}

nghttp3_ssize Session::next_upload(nghttp3_conn*, int64_t stream, nghttp3_vec* out, size_t,
                                   uint32_t* flags, void* self, void*) {
  static std::array<uint8_t, size_t{64} << 10> zeros{};
  uint64_t& uploaded = of(self).open_[stream].uploaded;
  *out = {zeros.data(), std::min(zeros.size(), of(self).requests_.upload - uploaded)};
  uploaded += out->len;
  if (uploaded == of(self).requests_.upload) *flags |= NGHTTP3_DATA_FLAG_EOF;
  return 1;
}

void Session::consume(int64_t stream, size_t size) {
  ngtcp2_conn_extend_max_stream_offset(quic_.get(), stream, size);
  ngtcp2_conn_extend_max_offset(quic_.get(), size);
}

void Session::receive(wire::Bytes datagram, base::Instant now) {
  if (!answered_) {
    const auto packet = wire::read_long_packet(datagram);
    answered_ = packet && packet->type != wire::PacketType::retry;
  }
  failed_ = failed_ || read(datagram, now) != 0;
}

size_t Session::write(wire::MutableBytes out, base::Instant now) {
  ngtcp2_conn* quic = quic_.get();
  const ngtcp2_tstamp time = engine::to_ngtcp2(now);
  if (failed_ || (deadline() <= now && ngtcp2_conn_handle_expiry(quic, time) != 0) ||
      (http_ && !ask(now))) {
    return fail();
  }
  for (;;) {
    int64_t stream = -1;
    int fin = 0;
    std::array<nghttp3_vec, 8> parts;
    const nghttp3_ssize count =
        http_ && ngtcp2_conn_get_max_data_left(quic) > 0
            ? nghttp3_conn_writev_stream(http_.get(), &stream, &fin, parts.data(), parts.size())
            : 0;
    if (count < 0) return fail();
    ngtcp2_ssize taken = -1;
    const ngtcp2_ssize size = ngtcp2_conn_writev_stream(
        quic, nullptr, nullptr, out.data(), out.size(), &taken,
        NGTCP2_WRITE_STREAM_FLAG_MORE | (fin != 0 ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0), stream,
        reinterpret_cast<const ngtcp2_vec*>(parts.data()), count, time);
    if (taken >= 0 && nghttp3_conn_add_write_offset(http_.get(), stream, taken) != 0) return fail();
    if (size == NGTCP2_ERR_STREAM_DATA_BLOCKED) nghttp3_conn_block_stream(http_.get(), stream);
    if (size == NGTCP2_ERR_WRITE_MORE || size == NGTCP2_ERR_STREAM_DATA_BLOCKED) continue;
    if (size < 0) return fail();
    if (size > 0 && !answered_) ++first_flights_;
    return size;
  }
}

size_t Session::write_close(wire::MutableBytes out, base::Instant now) {
  ngtcp2_ccerr close;
  ngtcp2_ccerr_set_application_error(&close, NGHTTP3_H3_NO_ERROR, nullptr, 0);
  return std::max<ngtcp2_ssize>(
      0, ngtcp2_conn_write_connection_close(quic_.get(), nullptr, nullptr, out.data(), out.size(),
                                            &close, engine::to_ngtcp2(now)));
}

size_t Session::fail() {
  failed_ = true;
  return 0;
}

}  // namespace quicedge::bench
