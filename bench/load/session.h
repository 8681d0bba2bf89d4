#pragma once

#include <nghttp3/nghttp3.h>

#include <unordered_map>

#include "engine/quic/client_transport.h"

namespace quicedge::bench {

// What each connection asks for.
struct Requests {
  std::string server_name;
  std::string path = "/";
  wire::Buffer body;     // the expected response body
  uint64_t count = 1;    // on one connection
  uint64_t streams = 1;  // open at once
  uint64_t upload = 0;   // the size of a body to POST
  bool browser_headers = false;
  bool resume = false;        // with the latest ticket
  base::Duration interval{};  // between requests; if set, each is timed
  uint64_t window = 1 << 20;  // less than a memif ring holds
};

struct Responses {
  uint64_t right = 0;  // status 200, and every byte of the body
  uint64_t wrong = 0;
  std::shared_ptr<SSL_SESSION> ticket;  // the latest
  wire::Buffer token;                   // the latest from a NEW_TOKEN frame
  std::vector<base::Duration> times;
};

// One HTTP/3 client connection. It does no I/O and reads no clock.
class Session final : engine::ClientTransport {
 public:
  Session(const wire::Path& path, const engine::ServerTrust& trust, const Requests& requests,
          Responses& responses, base::Instant now, const wire::Buffer& token = {});

  void receive(wire::Bytes datagram, base::Instant now);
  // The size of the next datagram, or zero.
  size_t write(wire::MutableBytes out, base::Instant now);
  size_t write_close(wire::MutableBytes out, base::Instant now);
  base::Instant deadline() const;
  void ask_no_more() { to_ask_ = 0; }

  bool failed() const { return failed_; }
  bool finished() const {
    return confirmed_ && to_ask_ == 0 && open_.empty() && (!requests_.resume || has_ticket_);
  }
  bool confirmed() const { return confirmed_; }
  bool retried() const { return findings_.retried; }
  bool resumed() const { return SSL_session_reused(tls_.get()) != 0; }
  // Those that were right, also of responses that have not ended.
  uint64_t body_bytes() const { return body_bytes_; }
  // Whether a first flight went unanswered, and had to be sent again.
  bool resent() const { return first_flights_ > (retried() ? 2 : 1); }

 private:
  struct Response {
    bool ok = false;
    size_t size = 0;
    uint64_t uploaded = 0;
  };

  static Session& of(void* user_data) {
    return static_cast<Session&>(*static_cast<Transport*>(user_data));
  }
  static ngtcp2_callbacks quic_callbacks();
  static nghttp3_callbacks http_callbacks();
  bool start_http();
  void keep_tickets();
  bool ask(base::Instant now);
  static nghttp3_ssize next_upload(nghttp3_conn*, int64_t stream, nghttp3_vec* out, size_t,
                                   uint32_t* flags, void* self, void*);
  void consume(int64_t stream, size_t size);
  size_t fail();

  const Requests& requests_;
  Responses& responses_;
  base::Handle<nghttp3_conn, nghttp3_conn_del> http_;
  std::unordered_map<int64_t, Response> open_;
  uint64_t to_ask_;
  base::Instant asked_;  // the latest request
  uint64_t body_bytes_ = 0;
  bool has_ticket_ = false;
  unsigned first_flights_ = 0;
  bool answered_ = false;  // by more than a Retry packet
  bool confirmed_ = false;
  bool failed_ = false;
};

}  // namespace quicedge::bench
