#pragma once

#include <fmt/core.h>
#include <gtest/gtest.h>
#include <nghttp3/nghttp3.h>

#include "tests/simulation/order.h"
#include "tests/support/raw_client.h"

namespace quicedge::simulation {

// What one client sets out to do.
struct Trip {
  bool passed_through = false;
  bool ipv6 = false;
  wire::Version version = wire::Version::v2;  // from v1, it is switched
  bool long_hello = false;                    // of two datagrams
  bool deaf = false;                          // as if its address were forged: it hears nothing
  bool says_goodbye = true;
  std::shared_ptr<SSL_SESSION> ticket;
  std::vector<Order> orders;
};

// One connection of a client, which judges the responses to its orders.
class Visitor : public testing::RawClient {
 public:
  static constexpr base::Duration kIdleTimeout = 40s;

  struct Outgoing {
    Buffer payload;
    // The address that this datagram shows the client to hear at, if any (RFC 9000 §8).
    std::optional<wire::Endpoint> proves;
  };

  Visitor(const Trip& plan, std::vector<Order*> own_orders, const wire::Path& way,
          base::Instant now)
      : RawClient(settings_for(plan, way), now, limits(), listen_in),
        trip(plan),
        orders(std::move(own_orders)),
        outside(way.local),
        home_(way.local) {
    SSL_CTX* context = SSL_get_SSL_CTX(tls_.get());
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT);
    SSL_CTX_sess_set_new_cb(context, [](SSL*, SSL_SESSION* issued) {
      active->ticket.reset(issued, SSL_SESSION_free);
      return 1;
    });
    if (trip.ticket) SSL_set_session(tls_.get(), trip.ticket.get());
  }

  void hear(Bytes datagram, base::Instant now) {
    active = this;
    if (!trip.deaf && !closed) closed = (read_error_ = read(datagram, now)) != 0;
    due = now;
  }

  // Does what is due, and returns what it sends.
  std::vector<Outgoing> act(base::Instant now) {
    active = this;
    std::vector<Outgoing> sent;
    due = base::kNever;
    if (connected() && !closed) place_orders(now);
    for (Buffer payload; !(payload = write(now)).empty();) {
      if (shows_address(payload)) proves_ = outside;
      sent.push_back({std::move(payload), std::exchange(proves_, std::nullopt)});
    }
    judge();
    if (!closed && done() && trip.says_goodbye) sent.push_back({goodbye(now)});
    closed |= done();
    due = closed ? base::kNever : std::max(std::min(due, deadline()), now + 1us);
    return sent;
  }

  // With a new connection ID too, unless it has none to spare.
  bool migrate(base::Instant now) {
    wire::Path next = path();
    ++next.local.port;
    if (closed || !confirmed ||
        ngtcp2_conn_initiate_immediate_migration(quic(), engine::NativePath(next).get(),
                                                 engine::to_ngtcp2(now)) != 0) {
      return false;
    }
    path() = next;
    due = now;
    return true;
  }

  size_t count(Order::Outcome outcome) const {
    return std::ranges::count(orders, outcome, &Order::outcome);
  }
  bool done() const { return count(Order::Outcome::open) == 0; }
  bool satisfied() const { return count(Order::Outcome::whole) == orders.size(); }

  std::string describe(const Order& order) {
    const Response& response = responses[order.stream];
    ngtcp2_conn_info info;
    ngtcp2_conn_get_conn_info(quic(), &info);
    return fmt::format("{} of {} bytes in flight, ", info.bytes_in_flight, info.cwnd) +
           fmt::format("{}{}, confirmed {}, {} bytes, ended {}, reset {:#x}, {}, close {:#x}",
                       outside.to_string(), trip.passed_through ? " passed through" : "", confirmed,
                       response.bytes.size(), response.ended, response.reset.value_or(0),
                       ngtcp2_strerror(read_error_), close_code());
  }

  const Trip trip;
  const std::vector<Order*> orders;
  wire::Endpoint outside;  // its address beyond its NAT
  base::Instant due;
  bool confirmed = false;
  std::shared_ptr<SSL_SESSION> ticket;

 private:
  static constexpr uint8_t kPathResponse = 0x1b;

  static engine::ClientSettings settings_for(const Trip& trip, const wire::Path& path) {
#ifdef SSL_GROUP_X25519_MLKEM768
    constexpr size_t kFillers = 1;  // the key share fills a datagram already
#else
    constexpr size_t kFillers = 5;
#endif
    std::vector<std::string> alpn(trip.long_hello ? kFillers : 0, std::string(250, 'x'));
    alpn.emplace_back("h3");
    const wire::VersionList both = {wire::Version::v2, wire::Version::v1};
    return {path,
            trip.passed_through ? "through.test" : "example.test",
            alpn,
            {both, trip.version, both}};
  }

  static ngtcp2_transport_params limits() {
    ngtcp2_transport_params parameters = usual_parameters();
    parameters.initial_max_stream_data_bidi_local = 50'000;
    parameters.max_idle_timeout = kIdleTimeout.count();
    return parameters;
  }

  // A PATH_RESPONSE, which ngtcp2 puts first in its packet, proves the address that its challenge
  // came to.
  static void listen_in(ngtcp2_callbacks& on) {
    on.handshake_confirmed = [](ngtcp2_conn* quic, void*) {
      active->confirmed = true;
      // Or a client that only downloads would never show its new address.
      ngtcp2_conn_set_keep_alive_timeout(quic, NGTCP2_SECONDS);
      return 0;
    };
    static const ngtcp2_callbacks plain = callbacks();
    on.decrypt = [](uint8_t* out, auto* aead, auto* key, auto* in, size_t size, auto... rest) {
      const int result = plain.decrypt(out, aead, key, in, size, rest...);
      if (result == 0 && active->outside != active->home_) {
        active->heard_[active->outside] += wire::as_text({out, size - crypto::kTagSize});
      }
      return result;
    };
    on.encrypt = [](uint8_t* out, auto* aead, auto* key, auto* in, size_t size, auto... rest) {
      if (size > 8 && in[0] == kPathResponse) active->note_response({in + 1, 8});
      return plain.encrypt(out, aead, key, in, size, rest...);
    };
  }

  void note_response(Bytes data) {
    for (const auto& [address, frames] : heard_) {
      if (frames.find(wire::as_text(data)) != std::string::npos) proves_ = address;
    }
  }

  // By a Handshake packet, or by the token of a Retry.
  static bool shows_address(Bytes datagram) {
    while (const auto packet = wire::read_long_packet(datagram)) {
      if (packet->type == wire::PacketType::handshake || !packet->token.empty()) return true;
      datagram = datagram.subspan(packet->bytes.size());
    }
    return false;
  }

  void place_orders(base::Instant now) {
    using testing::operator+;
    if (!connected_at_) send(testing::hex("000400"), false, false);
    connected_at_ = connected_at_.value_or(now);
    for (Order* order : orders) {
      if (order->stream >= 0) continue;
      if (now < *connected_at_ + order->start) {
        due = std::min(due, *connected_at_ + order->start);
      } else if (ngtcp2_conn_get_streams_bidi_left(quic()) > 0) {
        testing::FieldList fields{{"x-order", std::to_string(order->number)}};
        if (order->declares_length) {
          fields.emplace_back("content-length", std::to_string(order->upload_size));
        }
        order->stream = send(order->upload_size == 0
                                 ? testing::request("GET", fields)
                                 : testing::request("POST", fields) +
                                       testing::h3_frame(0, wire::to_buffer(order->upload())));
      }
    }
  }

  void judge() {
    using enum Order::Outcome;
    for (Order* order : orders) {
      if (order->outcome != open) continue;
      const Response& response = responses[order->stream];
      if (response.ended && has_status_200(response)) {
        order->outcome = whole;
        EXPECT_TRUE(wire::equal(response.body(), order->download()))
            << "order " << order->number << " ended well, with other bytes";
      } else if (response.ended || response.reset || closed) {
        order->outcome = error;
      } else if (order->mishap == Order::Mishap::client_cancels && order->stream >= 0 &&
                 response.bytes.size() >= order->download_size / 2) {
        ngtcp2_conn_shutdown_stream(quic(), 0, order->stream, NGHTTP3_H3_REQUEST_CANCELLED);
        order->outcome = error;
        due = {};
      }
    }
  }

  // The first field line is entry 25 of QPACK's static table.
  static bool has_status_200(const Response& response) {
    wire::Reader frames(response.bytes);
    return frames.varint() == 1 &&
           wire::as_text(frames.prefixed_varint()).starts_with({"\0\0\xd9", 3});
  }

  Buffer goodbye(base::Instant now) {
    ngtcp2_ccerr close;
    ngtcp2_ccerr_set_application_error(&close, NGHTTP3_H3_NO_ERROR, nullptr, 0);
    Buffer out(wire::kMinInitialDatagram);
    out.resize(std::max<ngtcp2_ssize>(
        0, ngtcp2_conn_write_connection_close(quic(), nullptr, nullptr, out.data(), out.size(),
                                              &close, engine::to_ngtcp2(now))));
    return out;
  }

  static inline Visitor* active = nullptr;  // some callbacks have no user data
  const wire::Endpoint home_;
  int read_error_ = 0;
  std::optional<base::Instant> connected_at_;
  std::map<wire::Endpoint, std::string> heard_;  // the frames that came to each later address
  std::optional<wire::Endpoint> proves_;
};

}  // namespace quicedge::simulation
