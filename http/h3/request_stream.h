#pragma once

#include "http/h3/session.h"

namespace quicedge::http::h3 {

class ServerSession;

// A server's side of one request stream: it gives the request to the handler, and sends the
// response.
class RequestStream final : public MessageStream, public Downstream {
 public:
  // What a stream needs of its client before it can go on.
  enum class Wait : uint8_t { nothing, headers, reading, closing };

  RequestStream(ServerSession& session, engine::StreamId id);
  ~RequestStream() override;

  // Starts a request that waited for the handshake.
  void on_handshake_complete();
  // From a PRIORITY_UPDATE frame, which overrides the request's header.
  void update_priority(Priority priority);
  void on_peer_reset(uint64_t error) override;
  void on_peer_stopped_reading() override { reset(kRequestCancelled); }
  void maintain() override;
  // Call it at intervals. Returns what it has waited too long for. `others_progress` says whether
  // the client has read from any stream since the last call.
  Wait check_timeouts(base::Instant now, bool others_progress);
  // Destroys the exchange. Returns whether the client has cut it short, now or earlier.
  bool end_exchange();

  void send_interim(unsigned status, const Fields& fields) override;
  void send_head(unsigned status, const Fields& fields) override;
  wire::MutableBytes body_space(size_t size) override;
  void send_body(wire::Bytes data) override { send_shared_body(data, nullptr); }
  void send_shared_body(wire::Bytes data, std::shared_ptr<const void>&& owner) override;
  void finish(const Fields& trailers) override;
  void abort() override;
  size_t send_room() const override;
  bool waits_its_turn() const override { return is_queued(); }
  void release(size_t count) override { MessageStream::release(count); }

 private:
  enum class Input : uint8_t { head, held, started };
  enum class Output : uint8_t { none, body, finished };

  Head read_head(const Section& section) override;
  void on_head(bool ends) override;
  void on_body(wire::Bytes data) override;
  void on_end(const Fields& trailers) override;
  Error incomplete_error() const override { return kRequestIncomplete; }

  void start();
  void write_head(unsigned status, const Fields& fields);
  bool is_at(Output stage) const { return output_ == stage && !reset_error(); }
  bool has_answered() const { return output_ == Output::finished || reset_error(); }
  size_t room() const;
  Wait waits_for() const;
  void charge(size_t bytes);
  void charge_socket();
  ServerSession& server_session() const;

  Request request_;  // until it starts
  // What has come while the request waits for the handshake.
  wire::Buffer held_body_;
  const Fields* held_trailers_ = nullptr;
  std::unique_ptr<WebTransportSession> webtransport_;
  std::unique_ptr<Exchange> exchange_;
  size_t charged_ = 0;         // in the connection's request_bytes
  size_t body_charged_ = 0;    // those of them that are for the body
  size_t socket_charged_ = 0;  // in its socket_bytes
  base::Instant waiting_since_;
  Wait waiting_for_ = Wait::headers;
  bool admitted_ = false;
  bool aborted_ = false;
  bool cancelled_ = false;
  Input input_ = Input::head;
  Output output_ = Output::none;
  bool ended_with_head_ = false;
  bool priority_updated_ = false;
};

}  // namespace quicedge::http::h3
