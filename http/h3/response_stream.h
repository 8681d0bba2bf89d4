#pragma once

#include "http/client.h"
#include "http/h3/session.h"

namespace quicedge::http::h3 {

// A client's side of one request stream: it sends the request, and reads the response.
class ResponseStream final : public MessageStream {
 public:
  class Listener {
   public:
    enum class Outcome : uint8_t {
      complete,
      unprocessed,  // the server's GOAWAY says so, and the request may be sent again
      failed,
    };

    // Interim or final.
    virtual void on_head(unsigned status, const Fields& fields) = 0;
    // The server gets no credit for these bytes until release().
    virtual void on_body(wire::Bytes data) = 0;
    virtual void on_end(const Fields& trailers) = 0;
    // The last call. The stream is being destroyed.
    virtual void on_closed(Outcome outcome) = 0;

   protected:
    ~Listener() = default;
  };

  // The names in `head` are in lower case.
  ResponseStream(Session& session, engine::StreamId id, const RequestHead& head,
                 Listener& listener);
  ~ResponseStream() override;

  void send_body(wire::Bytes data) { write_data(data); }
  void finish(const Fields& trailers = {});
  void cancel() { reset(kRequestCancelled); }
  using MessageStream::release;

  // For its session.
  void on_refused();
  void on_peer_reset() override { cancel(); }
  // A server may stop reading and still respond (RFC 9114 §4.1).
  void on_peer_stopped_reading() override {}
  void maintain() override { stop_reading(*reset_error()); }

 private:
  Head read_head(const Section& section) override;
  void on_head(bool ends) override;
  void on_body(wire::Bytes data) override { listener_.on_body(data); }
  void on_end(const Fields& trailers) override;
  Error incomplete_error() const override { return kMessageError; }

  Listener& listener_;
  Fields fields_;
  unsigned status_ = 0;
  const bool is_head_request_;
  const bool is_connect_;
  Listener::Outcome outcome_ = Listener::Outcome::failed;
};

}  // namespace quicedge::http::h3
