#include "app/admin/http.h"

#include <fmt/core.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http.hpp>
#include <list>
#include <sstream>
#include <thread>

#include <boost/asio/post.hpp>
#include <future>
#include "base/metrics.h"
#include "base/out_of_memory.h"

namespace quicedge::app {
namespace {

namespace asio = boost::asio;
namespace beast_http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;
using namespace std::chrono_literals;

constexpr size_t kMaxConnections = 64;
constexpr auto kTimeout = 5s;

tcp::endpoint to_asio(const wire::Endpoint& endpoint) {
  return {asio::ip::make_address(endpoint.address.to_string()), endpoint.port};
}

std::string serialize(const Page& page, bool with_body) {
  beast_http::response<beast_http::empty_body> head(static_cast<beast_http::status>(page.status),
                                                    11);
  head.set(beast_http::field::content_type, page.type);
  head.set(beast_http::field::cache_control, "no-store");
  head.set(beast_http::field::allow, "GET, HEAD");
  head.set("X-Content-Type-Options", "nosniff");
  head.set("Content-Security-Policy",
           "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; "
           "connect-src 'self'; img-src data:");
  head.content_length(page.body.size());
  head.keep_alive(false);
  std::ostringstream out;
  out << head.base() << (with_body ? page.body : "");
  return std::move(out).str();
}

// Lives for as long as one of its operations is pending.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, const HttpServer::Handler& handler)
      : socket_(std::move(socket)), deadline_(socket_.get_executor()), handler_(handler) {}

  void start() {
    deadline_.expires_after(kTimeout);
    deadline_.async_wait([weak = weak_from_this()](error_code) {
      if (const auto self = weak.lock()) self->close();
    });
    read();
  }

  void close() {
    error_code ignored;
    std::ignore = socket_.close(ignored);
  }

 private:
  // Keeps reading after the response: closing with unread data sends a RST, which may discard it.
  void read() {
    socket_.async_read_some(buffer_.prepare(4096),
                            [self = shared_from_this()](error_code error, size_t size) {
                              if (!error) self->received(size);
                            });
  }

  void received(size_t size) {
    if (response_.empty()) {
      buffer_.commit(size);
      error_code error;
      buffer_.consume(parser_.put(buffer_.data(), error));
      if (parser_.is_header_done()) {
        respond(page_for(parser_.get()));
      } else if (error && error != beast_http::error::need_more) {
        respond({.status = 400, .body = "This is a plain HTTP/1.1 endpoint.\n"});
      }
    }
    read();
  }

  Page page_for(const beast_http::request<beast_http::empty_body>& request) const {
    if (request.method() != beast_http::verb::get && request.method() != beast_http::verb::head) {
      return {.status = 405, .body = "This endpoint is read-only.\n"};
    }
    const std::string_view target(request.target().data(), request.target().size());
    return handler_(target.substr(0, target.find('?')));
  }

  void respond(const Page& page) {
    response_ = serialize(page, parser_.get().method() != beast_http::verb::head);
    asio::async_write(socket_, asio::buffer(response_),
                      [self = shared_from_this()](error_code error, size_t) {
                        std::ignore = self->socket_.shutdown(tcp::socket::shutdown_send, error);
                      });
  }

  tcp::socket socket_;
  asio::steady_timer deadline_;
  const HttpServer::Handler& handler_;
  boost::beast::flat_buffer buffer_;
  beast_http::request_parser<beast_http::empty_body> parser_;
  std::string response_;
};

}  // namespace

class HttpServer::State {
 public:
  State(const wire::Endpoint& address, base::Descriptor inherited)
      : acceptor_(inherited
                      ? tcp::acceptor(context_, to_asio(address).protocol(), inherited.release())
                      : tcp::acceptor(context_, to_asio(address))),
        listener_(acceptor_.native_handle()) {}
  ~State() { context_.stop(); }

  void start(Handler handler) {
    handler_ = std::move(handler);
    thread_ = std::jthread([this] {
      pthread_setname_np(pthread_self(), "admin");
      const auto serve = [this] {
        if (!accepting_) accept();
        context_.run();
      };
      while (!base::had_memory_for(serve) && !context_.stopped()) back_off();
      ended_.set_value();
    });
  }

  int listener() const { return listener_; }

  // Returns when the connections that it has accepted are answered, or after a moment.
  void stop_accepting() {
    // Not close(), which would leave it in our epoll set while the other process has it.
    asio::post(context_, [this] { const base::Descriptor closed(acceptor_.release()); });
    ended_.get_future().wait_for(1s);
  }

  base::Counter failures;

 private:
  void accept() {
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      accepting_ = false;
      if (error && !acceptor_.is_open()) return;
      if (error) {
        back_off();  // out of descriptors, most likely
      } else {
        admit(std::make_shared<Connection>(std::move(socket), handler_));
      }
      if (acceptor_.is_open()) accept();
    });
    accepting_ = true;
  }

  void back_off() {
    failures.add();
    std::this_thread::sleep_for(10ms);
  }

  // Evicts the oldest, so that idle connections cannot lock out a health check.
  void admit(const std::shared_ptr<Connection>& connection) {
    connections_.remove_if([](const auto& weak) { return weak.expired(); });
    if (connections_.size() >= kMaxConnections) {
      connections_.front().lock()->close();
      connections_.pop_front();
    }
    connections_.emplace_back(connection);
    connection->start();
  }

  Handler handler_;
  asio::io_context context_{1};
  tcp::acceptor acceptor_;
  const int listener_;
  std::promise<void> ended_;
  bool accepting_ = false;
  std::list<std::weak_ptr<Connection>> connections_;
  std::jthread thread_;
};

HttpServer::HttpServer(const wire::Endpoint& address, base::Descriptor inherited) {
  try {
    state_ = std::make_unique<State>(address, std::move(inherited));
  } catch (const boost::system::system_error& error) {
    throw std::runtime_error(
        fmt::format("The admin endpoint cannot listen on {} ({}); set admin.address to a free port "
                    "on an address of this host.",
                    address.to_string(), error.code().message()));
  }
}

HttpServer::~HttpServer() = default;

void HttpServer::start(Handler handler) {
  state_->start(std::move(handler));
}

int HttpServer::listener() const {
  return state_->listener();
}

void HttpServer::stop_accepting() {
  state_->stop_accepting();
}

uint64_t HttpServer::failures() const {
  return state_->failures.value();
}

Page http_get(const wire::Endpoint& server, const std::string& path) {
  const std::string request = fmt::format(
      "GET {} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n", path, server.to_string());
  asio::io_context context;
  tcp::socket socket(context);
  boost::beast::flat_buffer buffer;
  beast_http::response<beast_http::string_body> response;
  error_code result = asio::error::timed_out;
  socket.async_connect(to_asio(server), [&](error_code error) {
    if (!error) asio::write(socket, asio::buffer(request), error);
    if (error) {
      result = error;
    } else {
      beast_http::async_read(socket, buffer, response,
                             [&](error_code end, size_t) { result = end; });
    }
  });
  context.run_for(kTimeout);
  if (result) throw std::runtime_error(result.message());
  return {response.result_int(), std::string(response[beast_http::field::content_type]),
          std::move(response.body())};
}

}  // namespace quicedge::app
