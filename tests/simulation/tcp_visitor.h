#pragma once

#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

#include <fmt/core.h>
#include <openssl/ssl.h>

#include "crypto/tls_client.h"
#include "tests/simulation/http2_end.h"
#include "tests/simulation/local_socket.h"

namespace quicedge::simulation {

// A client of HTTP/2 or HTTP/1.1 over TLS, which judges the responses to its orders. With HTTP/1.1
// it places one at a time, and connects again after one that has failed.
class TcpVisitor {
 public:
  TcpVisitor(const LocalPort& port, bool http2, std::vector<Order*> own_orders, base::Instant now)
      : orders(std::move(own_orders)), port_(port), arrived_(now) {
    if (http2) http2_.emplace(false);
  }

  // Says whether there was any work.
  bool poll(base::Instant now) {
    if (done()) return false;
    if (!tls_) connect();
    worked_ = false;
    const bool is_open = exchange_bytes();
    const size_t unsent = out_.size();
    if (http2_) {
      attend_http2(now, is_open);
    } else {
      attend_http1(now, is_open);
    }
    if (done()) hang_up();
    return worked_ || out_.size() != unsent || !tls_;
  }

  base::Instant deadline(base::Instant now) const {
    base::Instant next = base::kNever;
    for (const Order* order : orders) {
      if (arrived_ + order->start > now) next = std::min(next, arrived_ + order->start);
    }
    return next;
  }

  bool done() const { return std::ranges::none_of(orders, is_pending); }

  const std::vector<Order*> orders;

 private:
  static bool is_pending(const Order* order) { return order->outcome == Order::Outcome::open; }
  bool is_due(const Order& order, base::Instant now) const {
    return order.stream < 0 && now >= arrived_ + order.start;
  }

  void connect() {
    static SSL_CTX* const context = SSL_CTX_new(TLS_method());
    socket_ = port_.call();
    tls_.reset(SSL_new(context));
    SSL_set_fd(tls_.get(), socket_.get());
    SSL_set_connect_state(tls_.get());
    SSL_set_mode(tls_.get(), SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER);
    crypto::expect_server(tls_.get(), "example.test");
    const std::string_view alpn = http2_ ? "\2h2" : "\10http/1.1";
    SSL_set_alpn_protos(tls_.get(), wire::as_bytes(alpn).data(), alpn.size());
  }

  void hang_up() {
    tls_.reset();
    socket_ = {};
    in_.clear();
    out_.clear();
  }

  // Says whether the connection is still open.
  bool exchange_bytes() {
    const uint64_t written = BIO_number_written(SSL_get_wbio(tls_.get()));
    if (const int count = out_.empty() ? 0 : SSL_write(tls_.get(), out_.data(), out_.size());
        count > 0) {
      out_.erase(0, count);
    }
    std::array<char, 16'384> space;
    const int count = SSL_read(tls_.get(), space.data(), space.size());
    const int error = SSL_get_error(tls_.get(), count);
    ERR_clear_error();
    in_.append(space.data(), std::max(count, 0));
    worked_ = count > 0 || BIO_number_written(SSL_get_wbio(tls_.get())) != written;
    return count > 0 || error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE;
  }

  static void judge(Order& order, bool has_ended_well, std::string_view body) {
    order.outcome = has_ended_well ? Order::Outcome::whole : Order::Outcome::error;
    EXPECT_TRUE(!has_ended_well || body == wire::as_text(order.download()))
        << "order " << order.number << " ended well, with other bytes";
  }

  static bool cancels(const Order& order, std::string_view body) {
    return order.mishap == Order::Mishap::client_cancels && body.size() >= order.download_size / 2;
  }

  void attend_http2(base::Instant now, bool is_open) {
    EXPECT_TRUE(http2_->receive(std::exchange(in_, {})));
    for (Order* order : orders) {
      if (!is_pending(order)) continue;
      Http2End::Stream& stream = http2_->streams[order->stream];
      if (stream.ended || stream.closed || !is_open) {
        judge(*order, stream.ended && stream.fields[":status"] == "200", stream.body);
      } else if (http2_->has_settings && is_due(*order, now)) {
        Http2End::Fields fields{{":method", order->upload_size > 0 ? "POST" : "GET"},
                                {":scheme", "https"},
                                {":authority", "example.test"},
                                {":path", "/"},
                                {"x-order", std::to_string(order->number)}};
        if (order->declares_length)
          fields.emplace_back("content-length", std::to_string(order->upload_size));
        order->stream = http2_->send(0, fields, order->upload());
      } else if (order->stream >= 0 && cancels(*order, stream.body)) {
        nghttp2_submit_rst_stream(http2_->get(), NGHTTP2_FLAG_NONE, order->stream, NGHTTP2_CANCEL);
        order->outcome = Order::Outcome::error;
      }
    }
    http2_->produce(out_);
  }

  static std::string http1_request(const Order& order) {
    const std::string_view body = wire::as_text(order.upload());
    const std::string head = fmt::format("{} / HTTP/1.1\r\nHost: example.test\r\nx-order: {}\r\n",
                                         body.empty() ? "GET" : "POST", order.number);
    if (order.declares_length || body.empty())
      return fmt::format("{}Content-Length: {}\r\n\r\n{}", head, body.size(), body);
    return fmt::format("{}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{}\r\n0\r\n\r\n", head,
                       body.size(), body);
  }

  void attend_http1(base::Instant now, bool is_open) {
    Order& order = **std::ranges::find_if(orders, is_pending);
    if (is_due(order, now)) {
      order.stream = 0;
      out_ += http1_request(order);
      response_.emplace().eager(true);
    }
    if (order.stream < 0) return;
    boost::beast::error_code error;
    if (!in_.empty()) in_.erase(0, response_->put(boost::asio::buffer(in_), error));
    EXPECT_TRUE(!error || error == boost::beast::http::error::need_more) << error.message();
    const auto& message = response_->get();
    if (!response_->is_done() && is_open && !cancels(order, message.body())) return;
    judge(order, response_->is_done() && message.result_int() == 200, message.body());
    worked_ = true;
    if (order.outcome != Order::Outcome::whole) hang_up();
  }

  const LocalPort& port_;
  const base::Instant arrived_;
  base::Descriptor socket_;
  bssl::UniquePtr<SSL> tls_;
  std::string in_, out_;
  std::optional<Http2End> http2_;
  std::optional<boost::beast::http::response_parser<boost::beast::http::string_body>> response_;
  bool worked_ = false;
};

}  // namespace quicedge::simulation
