#include "http/h2/client.h"

#include "http/h2/client_connection.h"
#include "http/request.h"

namespace quicedge::http {
namespace {

// After this many in a row, a refusal counts as the server's failure.
constexpr unsigned kMaxStaleConnections = 3;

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
  if (head.content_length && !head.opens_websocket)
    fields.add("content-length", std::to_string(*head.content_length));
  if (head.accepts_trailers) fields.add("te", "trailers");
  for (const auto& [name, value] : head.fields) fields.add(name, value);
  return fields;
}

class Http2Exchange final : public ClientExchange {
 public:
  Http2Exchange(const RequestHead& head, std::string_view scheme)
      : request_(fields_of(head, scheme)),
        body_(head),
        opens_websocket_(head.opens_websocket),
        probably_empty_(head.content_length
                            ? head.content_length == 0U
                            : seldom_has_body(head.method) && !head.expects_continue) {}
  ~Http2Exchange() override { end_attempt(); }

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
    stream_.emplace(request_, body_, task, opens_websocket_);
    return static_cast<h2::ClientPool&>(pool).attach(*stream_, options);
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

  bool is_connecting() const override { return stream_ && stream_->id == 0; }
  bool request_began() const override {
    return (stream_ ? stream_->began : began_) || !body_.is_replayable();
  }
  bool request_is_sent() const override { return body_.is_sent(); }
  bool awaits_body() const override { return !body_.has_ended() && body_.ready() == 0; }
  bool can_rewind() const override { return body_.is_replayable(); }
  engine::SocketCapacity socket_capacity() override {
    return {.receiving = stream_ ? h2::kResponseWindow : 0};
  }

 private:
  void deliver(ResponseReceiver& receiver);
  void end_attempt();

  const Fields request_;
  h2::RequestBody body_;
  const bool opens_websocket_;
  const bool probably_empty_;
  std::optional<h2::ClientStream> stream_;
  bool has_news_ = false;  // of the body, for the connection
  bool gave_head_ = false;
  bool began_ = false;  // in the attempt that has ended
  unsigned stale_connections_ = 0;
  ClientFailure failure_;
};

ClientExchange::Status Http2Exchange::advance(ResponseReceiver& receiver) {
  h2::ClientStream& stream = *stream_;
  if (const size_t credit = body_.take_credit()) {
    receiver.on_progress();
    receiver.on_body_sent(credit);
  }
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

void Http2Exchange::deliver(ResponseReceiver& receiver) {
  h2::ClientStream& stream = *stream_;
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

void Http2Exchange::end_attempt() {
  if (!stream_) return;
  if (stream_->connection != nullptr) stream_->connection->detach(*stream_);
  began_ = stream_->began;
  stream_.reset();
}

class Http2Client final : public ClientCodec {
 public:
  explicit Http2Client(std::string_view scheme) : scheme_(scheme) {}

  std::unique_ptr<ConnectionPool> make_pool(ClientContext& context,
                                            const wire::ServerAddress& address,
                                            const std::string& host) const override {
    return std::make_unique<h2::ClientPool>(context, address, host);
  }

  std::unique_ptr<ClientExchange> make_exchange(ClientContext& /*context*/,
                                                const RequestHead& head) const override {
    return std::make_unique<Http2Exchange>(head, scheme_);
  }

 private:
  std::string_view scheme_;
};

}  // namespace

const ClientCodec& http2_client(bool tls) {
  static const Http2Client secure("https");
  static const Http2Client cleartext("http");
  return tls ? secure : cleartext;
}

}  // namespace quicedge::http
