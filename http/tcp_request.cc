#include "http/tcp_request.h"

namespace quicedge::http {
namespace {

// Estimates of what a request holds outside its connection's buffers.
constexpr size_t kExchangeBytes = 4096;
constexpr size_t kRetainedBody = size_t{64} << 10;  // in case the request must be sent again
constexpr size_t kSmallestRoom = size_t{8} << 10;   // less is not worth a system call

}  // namespace

void TcpRequest::start(Request&& request, Downstream& downstream, uint64_t connection,
                       size_t open) {
  const engine::Settings& settings = channel_.latest_settings();
  const engine::Peer& peer = channel_.peer();
  request.connection = connection;
  request.https_port = channel_.port().https_port;
  const auto auth = request.https_port != 0
                        ? engine::ClientAuth::not_required
                        : engine::check_client_auth(peer, settings.tls, request.authority);
  server_.describe_client(request, peer, auth, [&] {
    return channel_.own_account().admits_request(open, settings.limits, channel_.now());
  });
  channel_.count_request();
  admitted_ = request.refusal == 0;
  has_body_ = !request.ended;
  head_bytes_ = 2 * request.memory();  // with the backend's copy
  exchange_ = server_.handler().start(std::move(request), downstream);
}

bool TcpRequest::on_body(std::string_view data) {
  if (answered_ || !exchange_) return false;
  unreleased_ += data.size();
  body_bytes_ += data.size();
  exchange_->on_body(wire::as_bytes(data));
  return true;
}

void TcpRequest::on_end(const Fields& trailers) {
  if (exchange_ && !answered_ && std::exchange(has_body_, false)) exchange_->on_end(trailers);
}

bool TcpRequest::end(bool complete) {
  const bool cancelled = exchange_ && (!complete || exchange_->wasted_a_connection());
  exchange_.reset();
  if (cancelled) channel_.own_account().count_cancellation(channel_.now());
  return cancelled;
}

size_t TcpRequest::offer_room(size_t room) const {
  if (room >= kSmallestRoom) return room;
  wants_room_ = true;
  return 0;
}

void TcpRequest::resume(size_t room) {
  if (offer_room(room) > 0 && std::exchange(wants_room_, false) && exchange_ && !answered_)
    exchange_->on_send_room();
}

void TcpRequest::add_to(engine::Holdings& holdings) const {
  if (!exchange_) return;
  const size_t buffers =
      kExchangeBytes + head_bytes_ + unreleased_ + std::min<uint64_t>(body_bytes_, kRetainedBody);
  holdings.buffers += buffers;
  holdings.memory += buffers;
  holdings.requests += admitted_;
  // A long request body may fill the backend's socket, and a response that is not being read does.
  if (body_bytes_ >= kRetainedBody) holdings.memory += exchange_->socket_capacity().sending;
  if (wants_room_) holdings.memory += exchange_->socket_capacity().receiving;
}

}  // namespace quicedge::http
