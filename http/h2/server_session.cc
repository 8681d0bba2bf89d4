#include "http/h2/server_session.h"

#include "engine/useless_budget.h"
#include "http/h2/server.h"

namespace quicedge::http {
namespace h2 {
namespace {

using engine::Ending;

// The progress that pays for one frame.
constexpr uint64_t kUsefulFrame = engine::UselessBudget::kBytesPerPacket;
// How long a busy or vanished client may take to acknowledge that we are shutting down.
constexpr base::Duration kAnnouncementWait = std::chrono::seconds(1);

std::array<nghttp2_settings_entry, 3> settings_for(const Server& server,
                                                   const engine::TcpChannel& channel) {
  return {{{NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS,
            static_cast<uint32_t>(channel.limits().max_streams)},
           {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE,
            static_cast<uint32_t>(server.settings().max_field_section)},
           {NGHTTP2_SETTINGS_ENABLE_CONNECT_PROTOCOL, 1}}};
}

}  // namespace

ServerSession::ServerSession(Server& server, engine::TcpChannel& channel, base::BlockCache& blocks)
    : Session(Role::server, blocks, channel.limits().stream_window, settings_for(server, channel)),
      server_(server),
      channel_(channel),
      settings_(server.settings()),
      number_(server.next_connection_number()),
      cancels_(settings_.cancel_rate, 4 * channel.limits().max_streams),
      idle_since_(channel.now()),
      streams_(Allocator(blocks)) {
  nghttp2_session_set_local_window_size(get(), NGHTTP2_FLAG_NONE, 0,
                                        static_cast<int32_t>(channel.limits().connection_window));
}

ServerSession::~ServerSession() {
  for (auto& [id, stream] : streams_) stream.request_.end(stream.delivered_);
}

ServerStream* ServerSession::find(StreamId id) {
  const auto found = streams_.find(id);
  return found != streams_.end() ? &found->second : nullptr;
}

// A stream cannot be withheld as in QUIC, so a client that cancels too many is not read for a
// while.
bool ServerSession::wants_input() const {
  return cancels_.deadline() == base::kNever;
}

void ServerSession::on_data(std::string_view data) {
  const bool is_http2 = receive(data);
  // Frames of unknown types show only by their size.
  channel_.count_frames(std::exchange(frames_, 0) + data.size() / kUsefulFrame,
                        std::exchange(progress_, 0));
  if (!is_http2) channel_.abort(Ending::protocol_error);
  if (memory() > channel_.limits().max_connection_memory) channel_.abort(Ending::memory);
}

void ServerSession::maintain() {
  const base::Instant now = channel_.now();
  while (cancels_.releases(now)) continue;
  if (refuse_at_ <= now) refuse_new_streams();
  if (next_check_ <= now) check_timeouts();
  if (streams_.empty() && idle_since_ + channel_.limits().idle_timeout <= now)
    terminate(NGHTTP2_NO_ERROR, Ending::idle);

  do {
    for (const StreamId id : news_) {
      if (ServerStream* stream = find(id)) stream->submit();
    }
    news_.clear();
    produce(channel_.output());
    for (auto& [id, stream] : streams_) stream.request_.resume(stream.room());
  } while (!news_.empty());
  if (is_over()) channel_.finish(cause_.value_or(Ending::peer));
}

base::Instant ServerSession::deadline() const {
  const base::Instant idle =
      streams_.empty() ? idle_since_ + channel_.limits().idle_timeout : base::kNever;
  return std::min(
      {idle > channel_.now() ? idle : base::kNever, next_check_, refuse_at_, cancels_.deadline()});
}

// One timer looks at all the streams, so that a request that ends in time costs none.
void ServerSession::check_timeouts() {
  const base::Instant now = channel_.now();
  next_check_ = streams_.empty()
                    ? base::kNever
                    : now + std::min(settings_.header_timeout, settings_.send_timeout) / 4;
  for (auto& [id, stream] : streams_) {
    if (!stream.started_ && now - stream.moved_ >= settings_.header_timeout) {
      server_.header_timeouts.add();
      // No other frame may come before the rest of those headers (RFC 9113 §6.10).
      return terminate(NGHTTP2_ENHANCE_YOUR_CALM, Ending::stalled);
    }
    // A response may wait its turn behind a long one for as long as that takes.
    const base::Instant moved =
        stream.waits_its_turn() ? std::max(stream.moved_, sent_data_at_) : stream.moved_;
    const bool waits = !stream.body_.empty() || (stream.finished_ && !stream.delivered_);
    if (waits && !stream.aborted_ && now - moved >= settings_.send_timeout) {
      server_.send_timeouts.add();
      stream.abort();
    }
  }
}

void ServerSession::terminate(uint32_t error, Ending cause) {
  cause_ = cause_.value_or(cause);
  nghttp2_session_terminate_session(get(), error);
}

// RFC 9113 §6.8. The answer to the PING comes after every request that was sent unawares.
void ServerSession::shut_down(Ending cause) {
  cause_ = cause;
  nghttp2_submit_shutdown_notice(get());
  nghttp2_submit_ping(get(), NGHTTP2_FLAG_NONE, nullptr);
  refuse_at_ = channel_.now() + kAnnouncementWait;
}

void ServerSession::refuse_new_streams() {
  refuse_at_ = base::kNever;
  nghttp2_submit_goaway(get(), NGHTTP2_FLAG_NONE, nghttp2_session_get_last_proc_stream_id(get()),
                        NGHTTP2_NO_ERROR, nullptr, 0);
}

engine::Holdings ServerSession::holdings() {
  engine::Holdings holdings;
  size_t buffers = 0;
  for (const auto& [id, stream] : streams_) {
    buffers +=
        stream.body_.memory() + stream.head_.fields.memory() + stream.request_trailers_.memory();
    stream.request_.add_to(holdings);
  }
  holdings.buffers += buffers;
  holdings.memory += buffers + memory();
  return holdings;
}

void ServerSession::release(StreamId id, size_t count) {
  Session::release(id, count);
  nghttp2_session_consume_connection(get(), count);
}

void ServerSession::on_headers_begin(StreamId id) {
  ServerStream& stream = streams_.try_emplace(streams_.end(), id, *this, id)->second;
  stream.section_size_ = stream.section_count_ = 0;
  if (next_check_ == base::kNever)
    next_check_ = channel_.now() + std::min(settings_.header_timeout, settings_.send_timeout) / 4;
}

bool ServerSession::on_header(StreamId id, const Field& field) {
  ServerStream* stream = find(id);
  return stream == nullptr || stream->add_header(field);
}

void ServerSession::on_frame(const nghttp2_frame& frame) {
  if (frame.hd.type == NGHTTP2_PING && (frame.hd.flags & NGHTTP2_FLAG_ACK) != 0 &&
      refuse_at_ != base::kNever) {
    refuse_new_streams();
  }
  ServerStream* stream = find(frame.hd.stream_id);
  if (stream == nullptr) return;
  stream->request_ended_ |= ends_stream(frame);
  if (frame.hd.type == NGHTTP2_HEADERS && !std::exchange(stream->started_, true)) {
    Request& head = stream->head_;
    if (head.authority.empty()) head.authority = head.fields.find("host").value_or("");
    head.ended = stream->request_ended_;
    progress_ += frame.hd.length + 4 * kUsefulFrame;
    stream->request_.start(std::move(head), *stream, number_, streams_.size());
  } else if (ends_stream(frame)) {
    stream->request_.on_end(stream->request_trailers_);
  }
}

void ServerSession::on_stream_data(StreamId id, std::string_view data) {
  ServerStream* stream = find(id);
  if (stream != nullptr && stream->request_.on_body(data)) {
    progress_ += data.size() + 2 * kUsefulFrame;
  } else {
    release(id, data.size());
  }
}

void ServerSession::on_frame_sent(const nghttp2_frame& frame) {
  if (frame.hd.type == NGHTTP2_GOAWAY && frame.goaway.error_code != NGHTTP2_NO_ERROR) {
    cause_ = cause_.value_or(Ending::protocol_error);
  }
  if (frame.hd.type == NGHTTP2_DATA) progress_ += 2 * kUsefulFrame;  // for its WINDOW_UPDATE frames
  ServerStream* stream = ends_stream(frame) ? find(frame.hd.stream_id) : nullptr;
  if (stream == nullptr) return;
  stream->delivered_ = true;
  // RFC 9113 §8.1.
  if (!stream->request_ended_) reset(frame.hd.stream_id, NGHTTP2_NO_ERROR);
}

void ServerSession::on_stream_closed(StreamId id, uint32_t /*error*/) {
  ServerStream* stream = find(id);
  if (stream == nullptr) return;
  const bool cancelled =
      stream->request_.end(stream->aborted_ || (stream->delivered_ && stream->request_ended_));
  if (cancelled && cancels_.withholds(channel_.now())) server_.delayed_streams.add();
  nghttp2_session_consume_connection(get(), stream->request_.unreleased());
  send_bytes_ -= stream->body_.size();
  streams_.erase(id);
  idle_since_ = channel_.now();
}

Session::BodyPart ServerSession::read_body(StreamId id, std::span<char> out) {
  ServerStream* stream = find(id);
  return stream != nullptr ? stream->read(out) : BodyPart{};
}

}  // namespace h2

std::unique_ptr<engine::TcpApplication> serve_http2(Server& server, engine::TcpChannel& channel,
                                                    base::BlockCache& blocks) {
  return std::make_unique<h2::ServerSession>(server, channel, blocks);
}

}  // namespace quicedge::http
