#include "http/h3/webtransport_stream.h"

#include "http/h3/session.h"
#include "wire/writer.h"

namespace quicedge::http::h3 {
namespace {

// An estimate of what it takes on both connections, apart from its data.
constexpr size_t kStreamBytes = 2048;

}  // namespace

WebTransportStream::WebTransportStream(WebTransport& connection, engine::StreamId id,
                                       engine::StreamId session)
    : SendStream(connection.session().send_queue(), id),
      connection_(connection),
      session_(session),
      input_ended_(connection.session().is_ours(id) && !engine::is_bidirectional(id)) {
  set_priority({.incremental = true});
  if (connection.session().is_ours(id)) {
    std::array<uint8_t, 16> space;
    wire::Writer header(space);
    header.varint(webtransport_signal(engine::is_bidirectional(id)));
    header.varint(session);
    header_left_ = header.size();
    write(header.written());
  }
  quic().usage().request_bytes += kStreamBytes;
}

WebTransportStream::~WebTransportStream() {
  if (twin_ != nullptr) twin_->twin_ = nullptr;
  take_held();
  quic().usage().request_bytes -= kStreamBytes + unreleased_;
  quic().extend_connection_window(unreleased_);
}

engine::Streams& WebTransportStream::quic() const {
  return connection_.quic();
}

bool WebTransportStream::can_send() const {
  return engine::is_bidirectional(id()) || connection_.session().is_ours(id());
}

wire::Buffer WebTransportStream::take_held() {
  connection_.waiting_bytes_ -= held_.size();
  return std::exchange(held_, {});
}

void WebTransportStream::join(WebTransportStream& twin) {
  Hook::unlink();
  twin_ = &twin;
  twin.twin_ = this;
  twin.send(take_held(), input_ended_ && !peer_reset_);
  if (peer_reset_) twin.reset_output(*peer_reset_);
  if (closed_ && can_send()) twin.stop_input(*output_error_);
}

void WebTransportStream::abandon(uint64_t error) {
  if (twin_ != nullptr) std::exchange(twin_, nullptr)->twin_ = nullptr;
  if (closed_) return connection_.erase(*this);
  if (!input_error_) Hook::unlink();
  const size_t discarded = take_held().size();
  unreleased_ -= discarded;
  quic().usage().request_bytes -= discarded;
  quic().extend_connection_window(discarded);
  header_left_ = 0;
  reset_output(error);
  stop_input(error);
}

void WebTransportStream::receive(wire::Bytes data, bool fin) {
  if (input_error_) return quic().extend_connection_window(data.size());
  quic().usage().progress += data.size() + fin;
  quic().usage().request_bytes += data.size();
  unreleased_ += data.size();
  input_ended_ = fin;
  if (twin_ != nullptr) return twin_->send(data, fin);
  held_.insert(held_.end(), data.begin(), data.end());
  connection_.waiting_bytes_ += data.size();
}

void WebTransportStream::send(wire::Bytes data, bool fin) {
  write(data);
  if (fin) write_end();
}

void WebTransportStream::on_acknowledged(size_t count) {
  SendStream::on_acknowledged(count);
  const size_t of_header = std::min(count, header_left_);
  header_left_ -= of_header;
  if (of_header > 0 && output_error_) reset_output(*output_error_);
  if (twin_ != nullptr && count > of_header) twin_->release(count - of_header);
}

void WebTransportStream::release(size_t count) {
  unreleased_ -= count;
  quic().usage().request_bytes -= count;
  quic().extend_windows(id(), count);
  quic().wake();
}

void WebTransportStream::on_peer_reset(uint64_t error) {
  if (std::exchange(input_ended_, true)) return;
  peer_reset_ = error;
  if (twin_ != nullptr) twin_->reset_output(error);
}

// The reset waits for the header to arrive, or the peer could not tell which session it is for.
void WebTransportStream::reset_output(uint64_t error) {
  if (!can_send() || closed_) return;
  output_error_ = output_error_.value_or(error);
  if (header_left_ > 0) return;
  stop_sending();
  quic().reset(id(), *output_error_);
  quic().wake();
}

void WebTransportStream::on_peer_stopped_reading(uint64_t error) {
  stop_sending();
  if (twin_ != nullptr) twin_->stop_input(error);
}

void WebTransportStream::stop_input(uint64_t error) {
  if (input_ended_ || input_error_) return;
  input_error_ = error;
  connection_.stopping_.push_back(*this);
  quic().wake();
}

void WebTransportStream::send_stop() {
  Hook::unlink();
  quic().stop_reading(id(), *input_error_);
  quic().wake();
}

void WebTransportStream::on_closed(uint64_t error) {
  closed_ = true;
  output_error_ = error;
  // If the twin still has input for it, the peer has sent STOP_SENDING.
  on_peer_stopped_reading(error);
  const bool waits_for_twin =
      twin_ != nullptr ? !twin_->closed_ : Hook::is_linked() && !input_error_;
  if (waits_for_twin) return;
  if (twin_ != nullptr) twin_->connection_.erase(*twin_);
  connection_.erase(*this);
}

}  // namespace quicedge::http::h3
