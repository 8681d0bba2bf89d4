// A client's HTTP/2 frames. What comes back must be whole frames, and no request may outlive its
// connection or wait without a deadline.
#include "http/h2/server.h"
#include "tests/fuzz/http2_frame.h"
#include "tests/fuzz/tcp_client.h"

namespace quicedge::fuzz {
namespace {

using namespace std::string_literals;

constexpr size_t kFrameHeader = 9;

void check(Bytes input) {
  Choices choices(input);
  const size_t piece = size_t{16} * choices.byte() + 1;
  const std::string text = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0) +
                           std::string(wire::as_text(choices.rest()));
  base::BlockCache blocks;
  const auto serve = [&](http::Server& server, engine::TcpChannel& channel) {
    return http::serve_http2(server, channel, blocks);
  };
  const TcpClient client(serve, text, piece);
  for (Choices output(wire::as_bytes(client.received)); !output.empty();) {
    const size_t rest = output.number(3) + kFrameHeader - 3;
    REQUIRE(output.bytes(rest).size() == rest);
  }
}

Seeds seeds() {
  const std::string target = "\x87\x84\x41\x01"s + "a";  // https://a/
  const std::string early = "\x83\x87\x44\x06/early\x41\x01"s + "a";
  return {text("\x01" + frame(1, 5, 1, "\x82" + target) + frame(6, 0, 0, "12345678")),
          text("\x02" + frame(1, 0, 1, "\x83") + frame(9, 4, 1, target + "\x5c\x01" + "2") +
               frame(0, 0, 1, "ab") + frame(1, 5, 1, "\x40\x01x\x01y")),
          text("\x03" + frame(4, 0, 0, "\0\4\0\0\0\0"s) + frame(1, 4, 1, early) +
               frame(8, 0, 1, "\0\0\0\1"s) + frame(1, 4, 3, "\x83" + target) +
               frame(3, 0, 3, "\0\0\0\x08"s) + frame(7, 0, 0, std::string(8, 0)))};
}

const Target kTarget("http2", check, seeds);

}  // namespace
}  // namespace quicedge::fuzz
