#pragma once

#include "http/h3/session.h"

namespace quicedge::http::h3 {

// A client's side of one request stream: it sends the request, and reads the response.
class ResponseStream final : public MessageStream {
 public:
  class Listener {
   public:
    enum class Outcome : uint8_t {
      complete,
      unprocessed,  // the server says so, and the request may be sent again
      reset,        // by the server
      malformed,
      lost,  // with its connection
    };

    // Interim or final.
    virtual void on_head(unsigned status, Fields& fields) = 0;
    // The server gets no credit for these bytes until release().
    virtual void on_body(wire::Bytes data) = 0;
    virtual void on_end(const Fields& trailers) = 0;
    // The last call, after which the stream must not be used.
    virtual void on_closed(Outcome outcome) = 0;

   protected:
    ~Listener() = default;
  };

  // `head` begins with the pseudo-headers.
  ResponseStream(Session& session, engine::StreamId id, const Fields& head, Listener& listener);
  ~ResponseStream() override;

  void send_body(wire::Bytes data) { write_data(data); }
  void finish(const Fields& trailers = {});
  // Makes no more calls on the listener. What has not ended in either direction is reset.
  void abandon();
  // The same, except that the request is left to arrive.
  void detach() { listener_ = nullptr; }
  // If the request opens one.
  WebTransportSession* webtransport() const { return webtransport_.get(); }
  using MessageStream::release;

  // For its session.
  void on_refused();
  void on_peer_reset(uint64_t error) override;
  // A server may stop reading and still respond (RFC 9114 §4.1).
  void on_peer_stopped_reading() override {}
  void maintain() override;

 private:
  Head read_head(const Section& section) override;
  void on_head(bool ends) override;
  void on_body(wire::Bytes data) override;
  void on_end(const Fields& trailers) override;
  Error incomplete_error() const override { return kMessageError; }

  void fail(Listener::Outcome outcome);
  void report();

  Listener* listener_;
  std::unique_ptr<WebTransportSession> webtransport_;
  Fields fields_;
  unsigned status_ = 0;
  const bool is_head_request_;
  const bool is_connect_;
  bool request_ended_ = false;
  std::optional<Listener::Outcome> outcome_;
};

}  // namespace quicedge::http::h3
