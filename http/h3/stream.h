#pragma once

#include <nghttp3/nghttp3.h>

#include <boost/intrusive/list_hook.hpp>
#include <optional>

#include "http/exchange.h"
#include "http/h3/field_counter.h"
#include "http/h3/send_buffer.h"

namespace quicedge::http {

class Session;

// One request stream: it gathers the request for the handler, and holds the response for nghttp3.
class Stream final : public Downstream {
 public:
  Stream(Session& session, int64_t id);
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  ~Stream();

  // Sees the stream's next bytes before nghttp3 does, and says how many of them it is to get.
  size_t look_ahead(wire::Bytes data, bool fin);
  // By what it has seen: the head is empty, or the body exceeds its Content-Length.
  bool is_malformed() const;
  void on_field(std::string_view name, std::string_view value);
  void on_head();
  void on_trailers();
  void on_body(wire::Bytes data);
  void on_end();
  void on_acknowledged(size_t count);
  // Starts a request that waited for the handshake.
  void on_handshake_complete();
  void on_client_reset();
  // Ends the response with `error`. The next maintain() ends the request, and frees the backend.
  void reset(uint64_t error);
  // Tells the Exchange what has changed. Called outside the libraries' callbacks.
  void maintain();

  void send_interim(unsigned status, const Fields& fields) override;
  void send_head(unsigned status, const Fields& fields) override;
  void send_body(wire::Bytes data) override;
  void finish(const Fields& trailers) override;
  void abort() override { reset(NGHTTP3_H3_INTERNAL_ERROR); }
  size_t send_room() const override;
  void release(size_t count) override;

  // In the Session's list of streams to maintain.
  mutable boost::intrusive::list_member_hook<
      boost::intrusive::link_mode<boost::intrusive::auto_unlink>>
      scheduled;

 private:
  enum class Input : uint8_t { head, held, started };
  enum class Output : uint8_t { none, body, finished, reset };

  void start();
  void pass_end();
  void stop_upload();
  void stop_reading(uint64_t error);
  bool all_fields_arrived();
  bool lacks_body() const { return length_.value_or(0) > field_counter_.body_size(); }
  size_t room() const;
  nghttp3_ssize next_body(nghttp3_vec& out, uint32_t& flags);
  void check(int nghttp3_result);

  Session& session_;
  const int64_t id_;

  Input input_ = Input::head;
  bool end_in_sight_ = false;
  bool input_ended_ = false;
  bool ended_with_head_ = false;
  Request request_;
  Fields trailers_;  // the request's, until its end
  FieldCounter field_counter_;
  std::optional<uint64_t> length_;
  size_t field_count_ = 0;
  size_t section_size_ = 0;
  wire::Buffer held_body_;
  size_t unreleased_ = 0;

  Output output_ = Output::none;
  uint64_t reset_error_ = 0;
  SendBuffer body_;
  Fields response_trailers_;

  std::unique_ptr<Exchange> exchange_;
};

}  // namespace quicedge::http
