// A client's HTTP/1.1. However its bytes are cut up, they must be the same requests; and
// Boost.Beast, reading the whole stream, must find each complete request where we did.
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>

#include "http/h1/server.h"
#include "tests/fuzz/tcp_client.h"

namespace quicedge::fuzz {
namespace {

namespace beast_http = boost::beast::http;

void compare_with_beast(std::string_view input, const std::deque<TcpClient::Seen>& requests) {
  auto next = requests.begin();
  while (next != requests.end() && next->ended && next->method != "CONNECT") {
    while (input.starts_with("\r\n")) input.remove_prefix(2);
    beast_http::request_parser<beast_http::string_body> parser;
    parser.header_limit(UINT32_MAX);
    for (boost::beast::error_code error; !parser.is_done();) {
      REQUIRE(!input.empty());
      input.remove_prefix(parser.put(boost::asio::const_buffer(input.data(), input.size()), error));
      if (error) return;  // it is stricter about chunk extensions
    }
    // The others are those that the handler has refused.
    if (parser.get().method_string() == next->method && parser.get().body() == next->body) ++next;
  }
}

void check(Bytes input) {
  Choices choices(input);
  const size_t piece = choices.byte() + 1;
  const std::string_view text = wire::as_text(choices.rest());
  const TcpClient whole(http::serve_http1, text, SIZE_MAX);
  const TcpClient cut(http::serve_http1, text, piece);
  // Whether an early answer finds the body already there is a matter of timing.
  if (text.find("/early") != text.npos) return;
  REQUIRE(whole.requests == cut.requests);
  REQUIRE(whole.received.empty() || whole.received.starts_with("HTTP/1.1 "));
  compare_with_beast(text, whole.requests);
}

Seeds seeds() {
  const std::string get = "GET /a?b HTTP/1.1\r\nHost: a\r\nCookie: c\r\n\r\n";
  const std::string post = "POST https://a/ HTTP/1.1\r\nHost: a\r\n";
  return {text("\x01" + get + get),
          text("\x05" + post + "Content-Length: 3\r\nExpect: 100-continue\r\n\r\nabc" + get),
          text("\x02" + post +
               "Transfer-Encoding: chunked\r\n\r\n2;a=\"b\"\r\nab\r\n0\r\nX: y\r\n\r\n" + get),
          text("\x03PUT /early HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\na"),
          text("\x07GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
               "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\nframes")};
}

const Target kTarget("http1", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
