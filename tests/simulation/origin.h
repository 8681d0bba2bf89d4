#pragma once

#include <list>

#include "tests/simulation/http2_end.h"
#include "tests/simulation/local_socket.h"

namespace quicedge::simulation {

// A server of HTTP/1.1 and HTTP/2 that checks each upload, and answers as its order says.
class Origin {
 public:
  Origin(std::string_view name, Orders& orders, Dice& dice)
      : port(name), orders_(orders), dice_(dice) {}

  // Says whether there was any work.
  bool poll(base::Instant now) {
    worked_ = false;
    while (base::Descriptor socket{accept4(port.listener.get(), nullptr, nullptr, SOCK_NONBLOCK)}) {
      peers_.push_back({std::move(socket)});
    }
    return peers_.remove_if([&](Peer& peer) { return !read(peer, now) || !write(peer, now); }) >
               0 ||
           worked_;
  }

  base::Instant deadline(base::Instant now) const {
    base::Instant next = base::kNever;
    for (const Peer& peer : peers_) {
      if (!peer.out.empty() && peer.resume > now) next = std::min(next, peer.resume);
    }
    return next;
  }

  size_t connections() const { return peers_.size(); }

  const LocalPort port;

 private:
  struct Peer {
    base::Descriptor socket;
    std::string in, out;
    const Order* order = nullptr;  // the latest to be answered
    base::Instant resume;
    std::unique_ptr<Http2End> http2;
  };

  // These two say whether the connection stays.
  bool read(Peer& peer, base::Instant now) {
    const ssize_t count = recv(peer.socket.get(), space_.data(), space_.size(), 0);
    if (count <= 0) return count < 0 && errno == EAGAIN;
    worked_ = true;
    peer.in.append(space_.data(), count);
    if (!peer.http2 && peer.in.starts_with("PRI ")) peer.http2 = std::make_unique<Http2End>(true);
    if (peer.http2) return serve_http2(peer);
    const size_t blank = peer.in.find("\r\n\r\n");
    if (blank == std::string::npos) return true;
    Order& order = orders_.at(std::stoul(peer.in.substr(peer.in.find("x-order: ") + 9, 9)));
    const bool chunked = peer.in.find("Transfer-Encoding: chunked") < blank;
    const std::string_view rest = std::string_view(peer.in).substr(blank + 4);
    if (chunked ? !rest.ends_with("0\r\n\r\n") : rest.size() < order.upload_size) return true;

    check(order, chunked ? join_chunks(rest) : rest);
    peer.in.clear();
    peer.order = &order;
    peer.out = response(order);
    peer.resume = now + dice_.below(order.pause);
    return true;
  }

  bool write(Peer& peer, base::Instant now) {
    if (peer.out.empty() || now < peer.resume) return true;
    const size_t piece =
        std::min<size_t>(peer.out.size(), 1 + dice_.below(dice_.pick({100, 60'000})));
    const ssize_t count = send(peer.socket.get(), peer.out.data(), piece, MSG_NOSIGNAL);
    if (count < 0) return errno == EAGAIN;
    worked_ = true;
    peer.out.erase(0, count);
    if (peer.order != nullptr) peer.resume = now + dice_.below(peer.order->pause);
    return peer.http2 || !peer.out.empty() ||
           (peer.order->framing != Order::Framing::close &&
            peer.order->mishap != Order::Mishap::server_breaks_off);
  }

  static void check(Order& order, std::string_view upload) {
    EXPECT_TRUE(upload == wire::as_text(order.upload()))
        << "order " << order.number << " reached its server with other bytes";
    if (++order.times_served > 1 && order.upload_size > 0) {
      ADD_FAILURE() << "order " << order.number << ", a POST, was served twice";
    }
  }

  bool serve_http2(Peer& peer) {
    EXPECT_TRUE(peer.http2->receive(std::exchange(peer.in, {})));
    for (auto& [id, stream] : peer.http2->streams) {
      if (!stream.ended || stream.order != nullptr) continue;
      Order& order = orders_.at(std::stoul(stream.fields.at("x-order")));
      peer.order = stream.order = &order;
      check(order, stream.body);
      Http2End::Fields fields{{":status", "200"}};
      if (order.framing == Order::Framing::length)
        fields.emplace_back("content-length", std::to_string(order.download_size));
      if (order.framing == Order::Framing::close) nghttp2_submit_shutdown_notice(peer.http2->get());
      stream.breaks_off = order.mishap == Order::Mishap::server_breaks_off;
      const size_t size = order.download_size;
      peer.http2->send(id, fields,
                       order.download().first(stream.breaks_off ? dice_.below(size) : size));
    }
    peer.http2->produce(peer.out);
    return true;
  }

  static std::string join_chunks(std::string_view chunks) {
    std::string body;
    while (const size_t size = std::strtoul(std::string(chunks, 0, 8).c_str(), nullptr, 16)) {
      chunks.remove_prefix(chunks.find("\r\n") + 2);
      body += chunks.substr(0, size);
      chunks = chunks.substr(size + 2);
    }
    return body;
  }

  std::string response(const Order& order) {
    std::string_view body = wire::as_text(order.download());
    const bool breaks_off = order.mishap == Order::Mishap::server_breaks_off;
    std::ostringstream out;
    out << "HTTP/1.1 200 OK\r\n";
    if (order.framing == Order::Framing::chunks) {
      out << "Transfer-Encoding: chunked\r\n\r\n" << std::hex;
      while (!body.empty()) {
        const std::string_view chunk = body.substr(0, 1 + dice_.below(20'000));
        out << chunk.size() << "\r\n" << chunk << "\r\n";
        body.remove_prefix(chunk.size());
      }
      out << "0\r\n\r\n";
    } else {
      // Without a length, nobody could tell a response that is broken off.
      if (order.framing == Order::Framing::length || breaks_off) {
        out << "Content-Length: " << body.size() << "\r\n";
      }
      out << "\r\n" << body;
    }
    std::string text = std::move(out).str();
    if (breaks_off) text.resize(1 + dice_.below(text.size() - 1));
    return text;
  }

  Orders& orders_;
  Dice& dice_;
  std::list<Peer> peers_;
  std::string space_ = std::string(65'536, '\0');
  bool worked_ = false;
};

}  // namespace quicedge::simulation
