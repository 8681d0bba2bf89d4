#include "http/multiplexed.h"

#include "http/multiplexed_connection.h"
#include "http/request.h"

namespace quicedge::http {
namespace {

// After this many in a row, a refusal counts as the server's failure.
constexpr unsigned kMaxStaleConnections = 3;

bool is_tunnel(const RequestHead& head) {
  return head.opens_websocket || head.webtransport != nullptr;
}

Fields fields_of(const RequestHead& head, std::string_view scheme) {
  size_t size = 160 + head.target.size() + head.authority.size();
  for (const auto& [name, value] : head.fields) size += name.size() + value.size() + 8;
  Fields fields;
  fields.reserve(size);
  fields.add(":method", head.method);
  fields.add(":scheme", scheme);
  fields.add(":authority", head.authority);
  fields.add(":path", head.target);
  if (head.opens_websocket) fields.add(":protocol", "websocket");
  if (head.webtransport != nullptr) fields.add(":protocol", "webtransport");
  if (head.content_length && !is_tunnel(head))
    fields.add("content-length", std::to_string(*head.content_length));
  if (head.accepts_trailers) fields.add("te", "trailers");
  for (const auto& [name, value] : head.fields) fields.add_in_lower_case(name, value);
  return fields;
}

class MultiplexedExchange final : public ClientExchange {
 public:
  MultiplexedExchange(const RequestHead& head, std::string_view scheme, size_t buffered)
      : request_(fields_of(head, scheme)),
        body_(head),
        webtransport_(head.webtransport),
        buffered_(buffered),
        is_tunnel_(is_tunnel(head)),
        probably_empty_(head.content_length
                            ? head.content_length == 0U && !is_tunnel_
                            : seldom_has_body(head.method) && !head.expects_continue) {}
  ~MultiplexedExchange() override { end_attempt(); }

  bool add_body(std::string_view data) override { return has_news_ = body_.add(data); }
  bool end_request(std::span<const Field> trailers) override {
    return has_news_ = body_.end(trailers);
  }

  bool can_begin() const override {
    return !probably_empty_ || body_.has_ended() || !body_.is_empty();
  }
  Connection begin(ConnectionPool& pool, const ConnectionOptions& options,
                   base::Task& task) override {
    began_ = gave_head_ = false;
    stream_.emplace(request_, body_, task, is_tunnel_, webtransport_);
    return static_cast<MultiplexedPool&>(pool).attach(*stream_, options);
  }
  Status advance(ResponseReceiver& receiver) override;
  ClientFailure failure() const override { return failure_; }

  void rewind() override {
    end_attempt();
    body_.rewind();
  }
  size_t discard() override {
    end_attempt();
    return body_.discard();
  }

  bool is_connecting() const override { return stream_ && !stream_->id; }
  bool request_began() const override {
    return (stream_ ? stream_->began : began_) || !body_.is_replayable();
  }
  bool request_is_sent() const override { return body_.is_sent(); }
  bool awaits_body() const override { return !body_.has_ended() && body_.ready() == 0; }
  bool can_rewind() const override { return body_.is_replayable(); }
  engine::SocketCapacity socket_capacity() override {
    return stream_ ? engine::SocketCapacity{buffered_, kResponseWindow} : engine::SocketCapacity{};
  }

 private:
  void deliver(ResponseReceiver& receiver);
  void end_attempt();

  const Fields request_;
  RequestBody body_;
  h3::WebTransportSession* const webtransport_;
  const size_t buffered_;
  const bool is_tunnel_;
  const bool probably_empty_;
  std::optional<ClientStream> stream_;
  bool has_news_ = false;  // of the body, for the connection
  bool gave_head_ = false;
  bool began_ = false;  // in the attempt that has ended
  unsigned stale_connections_ = 0;
  ClientFailure failure_;
};

ClientExchange::Status MultiplexedExchange::advance(ResponseReceiver& receiver) {
  ClientStream& stream = *stream_;
  if (const size_t credit = body_.take_credit()) {
    receiver.on_progress();
    receiver.on_body_sent(credit);
  }
  if (std::exchange(stream.progressed, false)) receiver.on_progress();
  if (std::exchange(has_news_, false) && stream.connection != nullptr)
    stream.connection->resume(stream);
  deliver(receiver);
  if (!stream.data.empty() || !(stream.ended || stream.failure)) return Status::pending;

  const bool complete = stream.ended;
  if (complete) {
    receiver.on_response_end(stream.trailers);
  } else {
    failure_ = *stream.failure;
    failure_.stale_connection &= ++stale_connections_ <= kMaxStaleConnections;
  }
  end_attempt();
  return complete ? Status::complete : Status::failed;
}

void MultiplexedExchange::deliver(ResponseReceiver& receiver) {
  ClientStream& stream = *stream_;
  for (auto& [status, fields] : std::exchange(stream.interim, {}))
    receiver.on_interim(status, fields);
  if (stream.has_head && !std::exchange(gave_head_, true)) {
    receiver.on_progress();
    receiver.on_head(stream.head.status, stream.head.fields);
  }
  while (!stream.data.empty()) {
    const std::string_view part = stream.data.view().substr(0, receiver.response_room());
    if (part.empty()) break;
    receiver.on_progress();
    receiver.on_response_body(part);
    if (stream.connection != nullptr) stream.connection->release(stream, part.size());
    stream.data.pop(part.size());
  }
}

void MultiplexedExchange::end_attempt() {
  if (!stream_) return;
  if (stream_->connection != nullptr) stream_->connection->detach(*stream_);
  began_ = stream_->began;
  stream_.reset();
}

}  // namespace

std::unique_ptr<ClientExchange> make_multiplexed_exchange(const RequestHead& head,
                                                          std::string_view scheme,
                                                          size_t buffered) {
  return std::make_unique<MultiplexedExchange>(head, scheme, buffered);
}

}  // namespace quicedge::http
